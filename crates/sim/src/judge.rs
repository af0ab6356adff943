//! The promises that every run must keep.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_checker::{Limits, Model, Request, Verdict};
use quorate_model::{
    CopySet, Entry, Guarantee, Layout, NodeId, Record, Relation, ReplicaSet, Requirement, Shard,
    Timestamp, overlap,
};
use tokio::time::Instant;

use crate::history::{Call, Fate, History, Saw, Wrote};
use crate::spy::{KeyFacts, Loss};
use crate::world::{World, key, row};

const STEP_LAG: Duration = Duration::from_secs(1);

pub fn judge(world: &World, history: &History) -> Result<(), String> {
    history.complaints.lock().first().cloned().map_or(Ok(()), Err)?;
    let (writes, reads, facts) =
        (history.writes.lock(), history.reads.lock(), world.spy.keys.lock());
    let (layout, placements) = (&world.layout(), world.spy.placements.lock().clone());
    stamps_are_unique(world, &writes)?;
    let mut cases: BTreeMap<_, KeyCase<'_>> = BTreeMap::new();
    let nothing = KeyFacts::default();
    let case = |call: &Call, number| {
        let relation = &**world
            .scenario
            .catalog
            .by_id(call.relation.id)
            .expect("clients use the scenario's relations");
        let encoded = key(relation, number);
        let shards = placements[&relation.id]
            .iter()
            .map(|(seen, own)| (*seen, own.shard_with(&encoded)))
            .collect();
        let facts = facts.get(&(relation.id, encoded)).unwrap_or(&nothing);
        KeyCase {
            world,
            layout,
            relation,
            number,
            shards,
            facts,
            writes: Vec::new(),
            reads: Vec::new(),
        }
    };
    for write @ Wrote { call, rows, .. } in writes.iter() {
        for &(number, value) in rows {
            cases
                .entry((call.relation.id, number))
                .or_insert_with(|| case(call, number))
                .writes
                .push((write, value));
        }
    }
    for Saw { call, rows } in reads.iter() {
        for &(number, seen) in rows {
            cases
                .entry((call.relation.id, number))
                .or_insert_with(|| case(call, number))
                .reads
                .push((call, seen));
        }
    }
    cases.values().try_for_each(|case| {
        case.judge().map_err(|why| format!("key {} of {}: {why}", case.number, case.relation.name))
    })
}

/// A node rebuilds only if some node has lost something.
pub fn no_false_alarm(world: &World) -> Result<(), String> {
    let rebuilt =
        world.scenario.layout.all_nodes().filter(|_| world.spy.losses().is_empty()).find(|&node| {
            world
                .home(node.server)
                .is_some_and(|home| home.server.local.node(node).report().incarnation.0 > 0)
        });
    let name = rebuilt.map(|node| world.layout().node_name(node));
    name.map_or(Ok(()), |name| Err(format!("{name} was rebuilt, and nothing had been lost")))
}

/// A server that lost its ledger has lost its ceiling too, so only its clock keeps stamps apart.
fn stamps_are_unique(world: &World, writes: &[Wrote]) -> Result<(), String> {
    let (mut stamps, losses) = (BTreeSet::new(), world.spy.losses());
    for write in writes {
        if let Fate::Acknowledged(stamp, _) = write.fate
            && !stamps.insert(stamp)
            && losses
                .iter()
                .all(|loss| world.layout().server(loss.node.server).stamp_id != stamp.stamp_id())
        {
            return Err(format!("two writes share the stamp {stamp:?}"));
        }
    }
    Ok(())
}

/// All that concerns one key.
struct KeyCase<'a> {
    world: &'a World,
    relation: &'a Relation,
    number: i64,
    layout: &'a Layout,
    /// Its shard at each step, with the time at which that was first seen.
    shards: Vec<(Instant, &'a Shard)>,
    facts: &'a KeyFacts,
    writes: Vec<(&'a Wrote, Option<i64>)>,
    reads: Vec<(&'a Call, Option<(i64, Timestamp)>)>,
}

impl KeyCase<'_> {
    fn judge(&self) -> Result<(), String> {
        self.only_what_may_have_been_applied_is_stored()?;
        self.no_expired_row_is_read()?;
        self.acknowledged_writes_are_kept_and_seen()?;
        self.nothing_comes_back()?;
        self.is_linearizable_if_promised()
    }

    /// Every set of copies that the key has had, or was to have.
    fn sets(&self) -> impl Iterator<Item = (&Shard, &ReplicaSet)> {
        let shards = self.shards.iter().map(|(_, shard)| *shard);
        shards.flat_map(|shard| shard.sets().map(move |set| (shard, set)))
    }

    /// Whether all the copies of some set were lost together since a time, or all of them that `counted`.
    fn was_lost(&self, since: Instant, counted: &BTreeSet<NodeId>) -> bool {
        self.world.spy.lost_together(since).iter().any(|lost| {
            self.sets().any(|(shard, set)| {
                let mut had_it =
                    shard.nodes(set.all()).filter(|node| counted.contains(node)).peekable();
                (had_it.peek().is_some() && had_it.all(|node| lost.contains(&node)))
                    || shard.nodes(set.all()).all(|node| lost.contains(&node))
            })
        })
    }

    /// The nodes that may have been copies at a time, since a step is seen a little late.
    fn copies_around(&self, at: Instant) -> impl Iterator<Item = NodeId> {
        let first =
            self.shards.partition_point(|(seen, _)| *seen + STEP_LAG <= at).saturating_sub(1);
        let near = self.shards[first..].iter().take_while(move |(seen, _)| *seen <= at + STEP_LAG);
        near.flat_map(|(_, shard)| shard.copies().iter().copied())
    }

    fn when(&self, call: &Call) -> String {
        format!(
            "({} by client {}, {:?} to {:?})",
            call.policy,
            call.client,
            call.called - self.world.began,
            call.returned - self.world.began
        )
    }

    fn value_of(&self, record: &Record) -> Option<i64> {
        let entry = Entry { key: key(self.relation, self.number), record: record.clone() };
        (!record.is_tombstone()).then(|| row(self.relation, &entry).1)
    }

    fn only_what_may_have_been_applied_is_stored(&self) -> Result<(), String> {
        let stored = self.facts.versions.iter().filter_map(|record| self.value_of(record));
        for value in
            stored.chain(self.reads.iter().filter_map(|(_, seen)| seen.map(|(value, _)| value)))
        {
            match self.writes.iter().find(|(_, written)| *written == Some(value)) {
                Some((Wrote { fate: Fate::NotApplied, call, .. }, _)) => {
                    return Err(format!(
                        "{value} was not applied {}, and is stored",
                        self.when(call)
                    ));
                }
                None => return Err(format!("nobody wrote {value}")),
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn no_expired_row_is_read(&self) -> Result<(), String> {
        for (call, seen) in &self.reads {
            let version = self
                .facts
                .versions
                .iter()
                .find(|record| seen.is_some_and(|(_, stamp)| stamp == record.stamp()));
            let certainly =
                self.world.time_at(call.called).minus(self.world.scenario.settings.max_skew);
            if version.and_then(Record::expiry).is_some_and(|expiry| expiry < certainly) {
                return Err(format!("a read {} saw {seen:?}, which had expired", self.when(call)));
            }
        }
        Ok(())
    }

    /// A read whose policy overlaps an acknowledged write's sees it, or something later. The last read
    /// of a run overlaps everything. Only the loss of all the copies that were counted excuses it.
    fn acknowledged_writes_are_kept_and_seen(&self) -> Result<(), String> {
        for (write, value) in &self.writes {
            let Some((stamp, counted)) = write.acknowledged(self.number) else { continue };
            if self.was_lost(write.call.called, &counted) {
                continue;
            }
            for (call, seen) in
                self.reads.iter().filter(|(call, _)| call.called > write.call.returned)
            {
                let possibly =
                    self.world.time_at(call.returned).plus(self.world.scenario.settings.max_skew);
                let reflected = match seen {
                    Some((_, seen)) => *seen >= stamp,
                    None => self
                        .facts
                        .versions
                        .iter()
                        .any(|record| record.stamp() >= stamp && !record.is_live(possibly)),
                };
                // A policy may name a data centre that has since been removed.
                let overlaps = || {
                    self.sets().filter_map(|(_, set)| {
                        overlap(&call.policy, &write.call.policy, set, self.layout).ok()
                    })
                };
                if !reflected && overlaps().min() == Some(true) {
                    let (wrote, read) = (self.when(&write.call), self.when(call));
                    return Err(format!(
                        "{value:?} at {stamp:?} was acknowledged {wrote}, and a later read {read} saw {seen:?}"
                    ));
                }
            }
        }
        Ok(())
    }

    /// Once every replica has had a stamp, no read at any policy sees an older row.
    fn nothing_comes_back(&self) -> Result<(), String> {
        let losses: Vec<Loss> = self.world.spy.losses();
        let had = |node: NodeId, by: Instant| {
            let since = losses
                .iter()
                .filter(|loss| loss.node == node && loss.at <= by)
                .map(|loss| loss.at)
                .max();
            let synced = self
                .facts
                .synced
                .iter()
                .filter(|(at, by_node, _)| *by_node == node && *at <= by && Some(*at) > since);
            synced.map(|(.., stamp)| *stamp).max().unwrap_or_default()
        };
        let mut everywhere = Timestamp::ZERO;
        for &(at, _, stamp) in &self.facts.synced {
            if stamp <= everywhere || self.copies_around(at).any(|node| had(node, at) < stamp) {
                continue;
            }
            everywhere = stamp;
            let all_lost = self.was_lost(at, &BTreeSet::new());
            let older = self.reads.iter().find(|(call, seen)| {
                call.called > at && seen.is_some_and(|(_, seen)| seen < stamp)
            });
            if let Some((call, seen)) = older.filter(|_| !all_lost) {
                let since = at - self.world.began;
                return Err(format!(
                    "every replica had {stamp:?} by {since:?}, and a later read {} saw {seen:?}",
                    self.when(call)
                ));
            }
        }
        Ok(())
    }

    /// It is promised for as long as no set of copies that can acknowledge a write is lost together.
    fn is_linearizable_if_promised(&self) -> Result<(), String> {
        let Relation { id, guarantee, write, .. } = self.relation;
        let later = self.world.spy.write_policies.lock();
        let policies: Vec<_> =
            later.iter().filter(|(of, _)| of == id).map(|(_, own)| own).chain([write]).collect();
        let could_acknowledge = |lost: &BTreeSet<NodeId>| {
            self.sets().any(|(shard, set)| {
                let lost: CopySet =
                    set.all().iter().filter(|&copy| lost.contains(&shard.copies()[copy])).collect();
                let needs = set.by_dc().iter().flat_map(|(home, _)| {
                    policies.iter().map(|write| Requirement::new(write, set, self.layout, *home))
                });
                needs.flatten().any(|need| need.met_by(lost))
            })
        };
        if *guarantee != Guarantee::Linearizable
            || self.world.spy.lost_together(self.world.began).iter().any(could_acknowledge)
        {
            return Ok(());
        }
        let time = |moment: Instant| (moment - self.world.began).as_micros() as u64;
        let writes = self.writes.iter().map(|(Wrote { call, fate, .. }, value)| {
            let request = match fate {
                Fate::Acknowledged(..) => {
                    Request::ok(call.client, time(call.called), time(call.returned))
                }
                Fate::NotApplied => {
                    Request::not_applied(call.client, time(call.called), time(call.returned))
                }
                Fate::Unknown => Request::unknown(call.client, time(call.called)),
            };
            request.with_write("k", *value)
        });
        let reads = self.reads.iter().map(|(call, seen)| {
            Request::ok(call.client, time(call.called), time(call.returned))
                .with_read("k", seen.map(|(value, _)| value))
        });
        let history = quorate_checker::History::from_requests(writes.chain(reads))
            .map_err(|why| why.to_string())?;
        let report = quorate_checker::check(&history, Model::Strict, Limits::default());
        if matches!(report.verdict, Verdict::Holds) { Ok(()) } else { Err(report.to_string()) }
    }
}

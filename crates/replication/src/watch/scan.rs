//! Naming copies, by sending what they hold: the initial rows, or what a new copy has that is news.
//!
//! A copy's mark is taken first, so its history has whatever the scan misses. Named copies are scanned
//! along with it, as *witnesses*. What a witness holds too is left out, and the copy is named only once
//! that witness has been followed past the scan.

use std::time::Duration;

use futures::future::join_all;
use quorate_model::{
    CopySet, Failure, Key, Merged, Micros, NodeId, Order, Page, Timestamp, limits, merge_pages,
};
use quorate_storage::node::{Answer, Mark, Op, Refusal};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Watcher;
use super::follow::{Followed, Following, ask, lease};
use super::outbox::Outbox;

/// Before a copy whose scan has failed is tried again.
const REST: Duration = Duration::from_millis(500);

pub(super) struct Scan {
    pub shard: u16,
    newcomers: Vec<(NodeId, Mark)>,
    witnesses: Vec<NodeId>,
    /// The last key covered.
    after: Option<Key>,
    /// Up to this floor a newcomer may have dropped tombstones before the scan came to them.
    dropped: Timestamp,
    /// Once the last page has come: where each witness then was.
    ended: Option<Vec<(NodeId, Mark)>>,
}

impl Scan {
    fn new(shard: u16, newcomers: Vec<(NodeId, Mark)>, witnesses: Vec<NodeId>) -> Self {
        Self { shard, newcomers, witnesses, after: None, dropped: Timestamp::ZERO, ended: None }
    }

    pub fn names(&self, shard: u16, node: NodeId) -> bool {
        self.shard == shard && self.newcomers.iter().any(|(own, _)| *own == node)
    }
}

impl Followed {
    fn refuse(&mut self, node: NodeId, why: Refusal) {
        self.copies.entry(node).and_modify(|copy| {
            (copy.answer, copy.rests_until) = (Some(Err(why)), Some(Instant::now() + REST))
        });
    }

    fn name(&mut self, node: NodeId, mark: Mark) {
        self.copies.insert(node, Following::default());
        self.cursor
            .copy(node)
            .into_iter()
            .for_each(|copy| (copy.incarnation, copy.mark) = (mark.incarnation, Some(mark)));
    }

    fn offer_initial(&mut self, outbox: &mut Outbox, merged: &Merged, now: Micros) {
        let Merged { entry, holders, sealed, .. } = merged;
        let (is_live, is_settled) =
            (entry.record.is_live(now), *sealed || self.settled.met_by(*holders));
        if !is_live {
            self.cursor.withheld = self.cursor.withheld.max(entry.record.stamp());
        }
        // A delete that too few copies hold could be lost, and the row that it hides would never be sent.
        if is_live || !is_settled {
            outbox.offer(entry, &self.nodes(*holders), |_| is_settled, Instant::now());
        }
    }

    /// What a witness holds too is left to its history.
    fn offer_scanned(
        &mut self,
        outbox: &mut Outbox,
        merged: &Merged,
        newcomers: CopySet,
        due: Instant,
    ) {
        let Merged { entry, holders, sealed, .. } = merged;
        let may_hide_a_suspect =
            self.cursor.may_have_suspects() && entry.record.purgeable_at().is_some();
        if (*holders - newcomers).is_empty() || may_hide_a_suspect {
            self.offer(outbox, entry, (&self.nodes(*holders), *sealed), due);
        }
    }

    fn nodes(&self, copies: CopySet) -> SmallVec<[NodeId; 4]> {
        self.shard.nodes(copies).collect()
    }

    fn unnamed(&self) -> impl Iterator<Item = NodeId> {
        let is_due =
            |copy: &Following| copy.rests_until.is_none_or(|until| until <= Instant::now());
        self.copies
            .iter()
            .filter(move |(node, copy)| self.cursor.mark(**node).is_none() && is_due(copy))
            .map(|(node, _)| *node)
    }
}

impl Watcher {
    /// Takes the ends of the histories of some copies of a shard. It also gives what they have dropped.
    async fn marks(&mut self, copies: Vec<(u16, NodeId)>) -> Vec<(u16, NodeId, Mark, Timestamp)> {
        let leases = copies
            .iter()
            .map(|(shard, node)| lease(&self.server, *node, self.shards[shard].topic.at));
        let (answers, mut marks) = (join_all(leases.collect::<Vec<_>>()).await, Vec::new());
        for ((shard, node), answer) in copies.into_iter().zip(answers) {
            match answer {
                Ok((mark, floors)) => marks.push((shard, node, mark, floors.dropped)),
                Err(why) => {
                    self.shards.get_mut(&shard).into_iter().for_each(|own| own.refuse(node, why))
                }
            }
        }
        marks
    }

    /// Starts a watch that has no cursor.
    pub(super) async fn begin(&mut self, with_rows: bool) -> Result<(), Failure> {
        let copies =
            self.shards.iter().flat_map(|(index, own)| own.unnamed().map(|node| (*index, node)));
        let marks = self.marks(copies.collect()).await;
        let horizon = self.server.clock.moment().horizon;
        for (index, own) in &mut self.shards {
            let marks = marks.iter().filter(|(shard, ..)| shard == index);
            if !own.needed.met_by(own.set_of(marks.clone().map(|(_, node, ..)| *node))) {
                return Err(own.shortfall(&self.server, &self.relation));
            }
            for &(_, node, mark, dropped) in marks {
                own.name(node, mark);
                own.cursor.floor = own.cursor.floor.max(dropped);
            }
            own.cursor.withheld = if with_rows { Timestamp::ZERO } else { horizon };
        }
        self.initial = self.shards.keys().rev().copied().filter(|_| with_rows).collect();
        if self.initial.is_empty() {
            self.poll_all();
        }
        Ok(())
    }

    /// Takes one step of a scan, if there is one to take.
    pub(super) async fn scan_awhile(&mut self) -> Result<bool, Failure> {
        let mut scan = match (self.scan.take(), self.initial.last()) {
            (Some(scan), _) => scan,
            (None, Some(&shard)) => {
                let named = self.shards[&shard].cursor.copies.iter();
                Scan::new(
                    shard,
                    named.filter_map(|copy| Some((copy.node, copy.mark?))).collect(),
                    Vec::new(),
                )
            }
            (None, None) => match self.begin_scan().await {
                Some(scan) => scan,
                None => return Ok(false),
            },
        };
        let has_step = scan.ended.is_none();
        if !has_step || self.scan_page(&mut scan).await? {
            self.scan = Some(scan);
        }
        if self.scan.as_ref().is_some_and(|scan| self.has_witnessed(scan) != Some(false)) {
            self.bookmark_at = Instant::now();
            return Ok(true);
        }
        Ok(has_step)
    }

    async fn begin_scan(&mut self) -> Option<Scan> {
        // Until each named copy has answered, it is not known which can be witnesses.
        let is_known = |own: &Followed| {
            own.copies
                .iter()
                .all(|(node, copy)| copy.answer.is_some() || own.cursor.mark(*node).is_none())
        };
        let is_alive =
            |own: &Followed, node| self.server.replicas.alive(node, own.topic.at.id, false).is_ok();
        let (&shard, own) = self
            .shards
            .iter()
            .find(|(_, own)| own.unnamed().any(|node| is_alive(own, node)) && is_known(own))?;
        let witnesses = own.working().collect();
        let marks = self.marks(own.unnamed().map(|node| (shard, node)).collect()).await;
        let newcomers: Vec<_> = marks.into_iter().map(|(_, node, mark, _)| (node, mark)).collect();
        (!newcomers.is_empty()).then(|| Scan::new(shard, newcomers, witnesses))
    }

    /// Says whether the scan goes on.
    async fn scan_page(&mut self, scan: &mut Scan) -> Result<bool, Failure> {
        let (index, is_initial) = (scan.shard, !self.initial.is_empty());
        let Some(own) = self.shards.get_mut(&index) else { return Ok(false) };
        let ranges =
            self.plan.ranges(&own.cursor.hashes, Order::Ascending, scan.after.as_ref()).into();
        let (filter, bytes) = (own.topic.interest.filter.clone(), (limits::MIB / 4) as u32);
        let op = Op::Scan { ranges, order: Order::Ascending, filter, rows: u32::MAX, bytes };
        let nodes: Vec<NodeId> = scan
            .newcomers
            .iter()
            .map(|(node, _)| *node)
            .chain(scan.witnesses.iter().copied())
            .collect();
        let answers =
            join_all(nodes.iter().map(|node| ask(&self.server, *node, own.topic.at, op.clone())))
                .await;
        let mut pages: Vec<(usize, Page)> = Vec::new();
        for (node, answer) in nodes.into_iter().zip(answers) {
            match (answer, own.set_of([node].into_iter()).iter().next()) {
                (Ok(Answer::Page(page)), Some(copy)) => pages.push((copy, page)),
                (Err(Refusal::Stale(_) | Refusal::Busy | Refusal::Backlogged), _) if is_initial => {
                    self.stuck_since.get_or_insert_with(Instant::now);
                    tokio::time::sleep(REST / 10).await;
                    return self.check_initial_patience().map(|()| true);
                }
                (answer, _) => {
                    own.refuse(node, answer.err().unwrap_or(Refusal::Interrupted));
                    if scan.witnesses.contains(&node) {
                        return Ok(false);
                    }
                    scan.newcomers.retain(|(newcomer, _)| *newcomer != node);
                    own.cursor.copy(node).into_iter().for_each(|copy| copy.mark = None);
                }
            }
        }
        let newcomers = own.set_of(scan.newcomers.iter().map(|(node, _)| *node));
        if is_initial && !own.needed.met_by(newcomers) {
            return Err(own.shortfall(&self.server, &self.relation));
        } else if newcomers.is_empty() {
            return Ok(false);
        }
        let dropped = pages
            .iter()
            .filter(|(copy, _)| newcomers.contains(*copy))
            .map(|(_, page)| page.dropped);
        scan.dropped = dropped.fold(scan.dropped, Timestamp::max);
        if !is_initial && scan.witnesses.is_empty() && scan.dropped > own.cursor.floor {
            return self.give_up(scan).map(|()| false);
        }

        scan.after = pages.iter().filter_map(|(_, page)| page.upto.clone()).min();
        let (now, due) = (self.server.clock.now(), own.write_back_at(&self.server));
        merge_pages(&pages, Order::Ascending, scan.after.as_ref(), |merged| match merged {
            merged if merged.is_outvoted() => {}
            merged if is_initial => own.offer_initial(&mut self.outbox, &merged, now),
            merged => own.offer_scanned(&mut self.outbox, &merged, newcomers, due),
        });
        self.stuck_since.take_if(|_| is_initial);
        if scan.after.is_some() {
            return Ok(true);
        } else if is_initial {
            self.initial.pop();
            if self.initial.is_empty() {
                self.poll_all();
            }
            return Ok(false);
        }
        Ok(self.await_witnesses(scan).await)
    }

    /// After the last page: notes where each witness is. Says whether all have told.
    async fn await_witnesses(&mut self, scan: &mut Scan) -> bool {
        let index = scan.shard;
        let marks = self.marks(scan.witnesses.iter().map(|node| (index, *node)).collect()).await;
        let ended =
            scan.ended.insert(marks.into_iter().map(|(_, node, mark, _)| (node, mark)).collect());
        // A request that waits would not tell for a while that its copy has got so far. Any other is let be:
        // if each scan replaced it, its answer might never be heard.
        for &(node, _) in ended.iter() {
            let copy = self.shards.get_mut(&index).and_then(|own| own.copies.get_mut(&node));
            if let Some(copy) = copy.filter(|copy| copy.answer == Some(Ok(true))) {
                copy.answer = Some(Ok(false));
                self.poll(index, node);
            }
        }
        ended.len() == scan.witnesses.len()
    }

    fn check_initial_patience(&self) -> Result<(), Failure> {
        match self.initial.last().filter(|_| self.is_stuck()) {
            Some(shard) => Err(self.shards[shard].shortfall(&self.server, &self.relation)),
            None => Ok(()),
        }
    }

    /// Whether the scan has ended, and every witness has been followed past it. `None` if one never will be.
    fn has_witnessed(&self, scan: &Scan) -> Option<bool> {
        let (own, mut all) = (self.shards.get(&scan.shard)?, scan.ended.is_some());
        for (node, then) in scan.ended.iter().flatten() {
            let is_last = own.copies.get(node)?.answer.unwrap_or(Ok(false)).ok()?;
            let mark =
                own.cursor.mark(*node).filter(|mark| mark.incarnation == then.incarnation)?;
            all &= is_last && mark.commits() >= then.commits();
        }
        Some(all)
    }

    /// Ends a scan that is ready to. Call it only when all that has come has been given.
    pub(super) fn name_scanned(&mut self) -> Result<(), Failure> {
        let witnessed = self.scan.as_ref().map(|scan| self.has_witnessed(scan));
        let Some(scan) = self.scan.take_if(|_| witnessed != Some(Some(false))) else {
            return Ok(());
        };
        let Some(own) = self.shards.get_mut(&scan.shard).filter(|_| witnessed == Some(Some(true)))
        else {
            return Ok(());
        };
        if scan.dropped > own.cursor.floor {
            return self.give_up(&scan);
        }
        scan.newcomers.iter().for_each(|&(node, mark)| own.name(node, mark));
        scan.newcomers.iter().for_each(|&(node, _)| self.poll(scan.shard, node));
        Ok(())
    }

    /// A purge has passed the watcher. That is a gap, unless a named copy can yet tell what it took.
    fn give_up(&mut self, scan: &Scan) -> Result<(), Failure> {
        let Some(own) = self.shards.get_mut(&scan.shard) else { return Ok(()) };
        if own.cursor.may_have_suspects()
            || own.cursor.copies.iter().all(|copy| copy.mark.is_none())
        {
            return Err(Failure::gap(
                "deleted rows have been purged since the copies' histories were last read",
            ));
        }
        scan.newcomers.iter().for_each(|(node, _)| own.refuse(*node, Refusal::HistoryGone));
        Ok(())
    }
}

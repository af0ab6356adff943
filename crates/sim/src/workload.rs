//! Clients that write, delete and read through random homes with random policies.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::predicate::{Plan, Predicate};
use quorate_model::{
    Guarantee, Lifetime, Mutation, NodeId, Order, Outcome, Policy, Query, Relation, Rows, Selector,
    Timestamp,
};
use quorate_replication::{Read, RowSource, TraceId, Write, Written};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::history::{Call, Fate, History, Saw, Wrote};
use crate::world::{Home, World, key, put, row};

/// Even with many keys, most requests meet on a few.
const HOT_KEYS: u64 = 10;
const MOST_IN_TEAM: u64 = 3;

pub async fn run(world: &World, history: &History) {
    let until = Instant::now() + world.scenario.duration;
    let team = |first: u64| {
        let size = world.dice.pick([1, 1, 1, MOST_IN_TEAM]);
        let ids = (0..size).map(|place| first * MOST_IN_TEAM + place);
        let client = |id| Client::new(id, world, history);
        run_team(world, ids.map(client).collect(), until)
    };
    join_all((1..=world.dice.number(2..=4)).map(team)).await;
}

/// A team's clients ask one home at the same moment and on the same terms, so they share delegates.
async fn run_team(world: &World, mut team: Vec<Client<'_>>, until: Instant) {
    let World { dice, scenario, .. } = world;
    let (pause_ms, deletes_one_in) = (dice.pick([60, 200, 1000]), dice.pick([2, 3, 8]));
    while Instant::now() < until {
        sleep(dice.millis(1..pause_ms * team.len() as u64)).await;
        let _inside = world.client_lock.read().await;
        let Some(home) = &world.home(dice.pick(world.layout().servers())) else { continue };
        let relation = &home.placed(dice.pick(scenario.leaderless()));
        let policy = &(relation.guarantee == Guarantee::Tunable && dice.one_in(2))
            .then(|| scenario.random_policy(dice));
        let deadline =
            Instant::now() + dice.pick([100, 1000, 1000, 9000].map(Duration::from_millis));
        let writing = dice.one_in(2);
        let requests = team.iter_mut().map(|client| async move {
            if writing {
                return client
                    .write(home, relation, policy.clone(), deadline, deletes_one_in)
                    .await;
            }
            let (mut keys, selector) = client.choose_read(relation);
            let mut read = read_of(relation, selector, dice.pick([1, 3, 1000]));
            if dice.one_in(4) {
                read.query.order = Order::Descending;
                keys.reverse();
            }
            client
                .read_pages(home, Read { policy: policy.clone(), deadline, ..read }, &keys)
                .await
                .ok();
        });
        join_all(requests).await;
    }
}

/// The last reads, once the faults have stopped.
pub async fn read_everything(world: &World, history: &History) -> Result<(), String> {
    let client = Client::new(0, world, history);
    for relation in world.scenario.leaderless() {
        let relation = &world.placed(relation);
        let home = world
            .home(relation.placement.shards()[0].copies()[0].server)
            .ok_or("a server is down")?;
        let policy = (relation.guarantee == Guarantee::Tunable).then_some(Policy::All);
        let keys: Vec<i64> = (0..world.scenario.keys).collect();
        let selector = Selector::Where(Arc::new(Plan::new(relation, Predicate::EVERYTHING)));
        let read = Read {
            policy,
            deadline: Instant::now() + Duration::from_secs(60),
            ..read_of(relation, selector, 1000)
        };
        client
            .read_pages(&home, read, &keys)
            .await
            .map_err(|why| format!("the last read of {} fails: {why}", relation.name))?;
    }
    Ok(())
}

pub fn read_of(relation: &Arc<Relation>, selector: Selector, rows: usize) -> Read {
    let query = Query::new(selector, rows);
    Read {
        relation: Arc::clone(relation),
        query,
        policy: None,
        deadline: Instant::now(),
        trace: false,
    }
}

pub struct Client<'a> {
    id: u64,
    world: &'a World,
    history: &'a History,
    after: Timestamp,
}

impl<'a> Client<'a> {
    pub fn new(id: u64, world: &'a World, history: &'a History) -> Self {
        Self { id, world, history, after: Timestamp::ZERO }
    }

    fn choose_keys(&self) -> Vec<i64> {
        let (dice, keys) = (&self.world.dice, self.world.scenario.keys as u64);
        let (count, below) = if dice.one_in(5) {
            (dice.number(1..=keys.min(100)), keys)
        } else {
            (1, keys.min(HOT_KEYS))
        };
        (0..count)
            .map(|_| dice.number(..below) as i64)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    fn choose_read(&self, relation: &Relation) -> (Vec<i64>, Selector) {
        let dice = &self.world.dice;
        if !dice.one_in(4) {
            let mut keys = self.choose_keys();
            keys.truncate(12);
            let selector =
                Selector::keys(keys.iter().map(|&number| key(relation, number)).collect());
            return (keys, selector);
        }
        let first = dice.number(..self.world.scenario.keys as u64) as i64 - 1;
        let (last, skipped) = (first + dice.number(1..12) as i64, first + 2);
        let predicate = Predicate::parse(
            &format!("k > {first} and k <= {last} and k != {skipped}"),
            Vec::new(),
            &relation.schema.key,
            &[],
        );
        let plan = Plan::new(relation, predicate.expect("the predicate is well formed"));
        (
            (first + 1..=last).filter(|&number| number != skipped).collect(),
            Selector::Where(Arc::new(plan)),
        )
    }

    fn call(
        &self,
        home: &Home,
        relation: &Arc<Relation>,
        policy: &Policy,
        called: Instant,
    ) -> Call {
        let policy = policy.pinned_to(home.server.layout().home_name(home.server.id()));
        Call {
            client: self.id,
            relation: Arc::clone(relation),
            policy,
            called,
            returned: Instant::now(),
        }
    }

    async fn write(
        &mut self,
        home: &Home,
        relation: &Arc<Relation>,
        policy: Option<Policy>,
        deadline: Instant,
        deletes_one_in: u64,
    ) {
        let value =
            || (!self.world.dice.one_in(deletes_one_in)).then(|| self.history.fresh_value());
        let rows = self.choose_keys().into_iter().map(|key| (key, value())).collect();
        self.write_rows(home, relation, policy, deadline, rows).await;
    }

    /// `None` is a delete.
    pub async fn write_rows(
        &mut self,
        home: &Home,
        relation: &Arc<Relation>,
        policy: Option<Policy>,
        deadline: Instant,
        rows: Vec<(i64, Option<i64>)>,
    ) {
        let (dice, relation, called) = (&self.world.dice, &home.placed(relation), Instant::now());
        let expires = relation.guarantee != Guarantee::Linearizable && dice.one_in(5);
        let lifetime =
            if expires { Lifetime::For(dice.millis(1..4000)) } else { Lifetime::Forever };
        let mutations = rows.iter().map(|&(number, value)| match value {
            Some(value) => put(relation, number, value, lifetime),
            None => Mutation::delete(key(relation, number)),
        });
        let after = if dice.one_in(2) { self.after } else { Timestamp::ZERO };
        let write = Write {
            relation: Arc::clone(relation),
            mutations: mutations.collect(),
            policy: policy.clone(),
            after,
            deadline,
            trace: true,
        };
        let fate = match home.crashed.run_until_cancelled(home.server.delegates.write(write)).await
        {
            // Its trace may count fragments in either way.
            Some(Ok(_))
                if home.placed(relation).placement.fragments()
                    != relation.placement.fragments() =>
            {
                Fate::Unknown
            }
            Some(Ok(Written { stamp, trace })) => {
                if stamp <= after {
                    self.history.complaints.lock().push(format!(
                        "a write was stamped {stamp:?}, which is not after {after:?}"
                    ));
                }
                self.after = self.after.max(stamp);
                let replies =
                    trace.into_iter().flat_map(|trace| trace.replies).filter(|reply| reply.counted);
                let layout = home.server.layout();
                let node = |name: &str, number: u32| {
                    let server = layout.servers_ever().find(|&own| layout.name(own) == name);
                    NodeId {
                        server: server.expect("a trace names real nodes"),
                        index: number as u8 - 1,
                    }
                };
                Fate::Acknowledged(
                    stamp,
                    replies
                        .map(|reply| (reply.fragments, node(&reply.server, reply.node)))
                        .collect(),
                )
            }
            Some(Err(failure)) if failure.outcome == Outcome::NotApplied => Fate::NotApplied,
            _ => Fate::Unknown,
        };
        let call = self.call(home, relation, policy.as_ref().unwrap_or(&relation.write), called);
        self.log(&call, home, &format!("write {rows:?} {lifetime:?}: {fate:?}"));
        self.history.writes.lock().push(Wrote { call, rows, fate });
    }

    /// `keys` are all those that the read selects, in its order, whether or not they have rows.
    pub async fn read_pages(
        &self,
        home: &Home,
        mut read: Read,
        mut keys: &[i64],
    ) -> Result<(), String> {
        let (relation, order) = (Arc::clone(&read.relation), read.query.order);
        loop {
            let called = Instant::now();
            let (sender, receiver) = oneshot::channel();
            home.server
                .delegates
                .start_read(read.clone(), TraceId::default(), |page| drop(sender.send(page)));
            let answer =
                home.crashed.run_until_cancelled(receiver).await.ok_or("its home crashed")?;
            let answer = answer.expect("a delegate answers");
            let (Rows { entries, more_after }, _) =
                answer.map_err(|failure| failure.to_string())?;
            let covered = keys.partition_point(|&number| {
                more_after
                    .as_ref()
                    .is_none_or(|last| order.compare(&key(&relation, number), last).is_le())
            });
            let mut found = entries
                .iter()
                .map(|entry| (row(&relation, entry), entry.record.stamp()))
                .peekable();
            let mut take = |number: i64| {
                found
                    .next_if(|((key, _), _)| *key == number)
                    .map(|((_, value), stamp)| (value, stamp))
            };
            let rows: Vec<_> =
                keys[..covered].iter().map(|&number| (number, take(number))).collect();
            if found.next().is_some()
                || entries.len() > read.query.rows
                || (more_after.as_ref().zip(read.query.after.as_ref()))
                    .is_some_and(|(next, last)| order.compare(next, last).is_le())
            {
                self.history
                    .complaints
                    .lock()
                    .push(format!("a page of {keys:?} is out of order or of bounds: {entries:?}"));
                return Ok(());
            }
            let call =
                self.call(home, &relation, read.policy.as_ref().unwrap_or(&relation.read), called);
            self.log(&call, home, &format!("read {rows:?}"));
            self.history.reads.lock().push(Saw { call, rows });
            (keys, read.query.after) = (&keys[covered..], more_after);
            if read.query.after.is_none() {
                return Ok(());
            }
        }
    }

    fn log(&self, call: &Call, home: &Home, what: &str) {
        self.world.network.note(what.as_bytes());
        let (home, called) =
            (home.server.layout().name(home.server.id()), call.called - self.world.began);
        tracing::info!(
            "client {} at {home} since {called:?}, {} {}: {what}",
            self.id,
            call.relation.name,
            call.policy
        );
    }
}

//! Requests that share a delegate get the answers that they would get alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{
    Entry, Failure, Guarantee, Lifetime, Micros, Mutation, NodeId, Policy, Query, Reason, Relation,
    RelationSpec, Selector, ServerId, Timestamp, Value,
};
use quorate_replication::message::Message;
use quorate_replication::{Read, RowSource, Server, Settings, TraceId, Write};
use quorate_sim::dice::Dice;
use quorate_sim::paused;
use quorate_sim::scenario::{Scenario, spec};
use quorate_sim::world::{World, key};
use quorate_storage::node::{Op, Purpose, Request};
use tokio::sync::oneshot;
use tokio::time::Instant;

const A: ServerId = ServerId(0);
const B: ServerId = ServerId(1);
const GUARANTEES: [Guarantee; 2] = [Guarantee::Tunable, Guarantee::Linearizable];

/// Two servers, so every request needs both.
struct Pair {
    world: Arc<World>,
    home: Arc<Server>,
    relation: Arc<Relation>,
}

fn with_pair(guarantee: Guarantee, test: impl AsyncFnOnce(Pair)) {
    let mut spec = RelationSpec { guarantee, ..spec("r") };
    spec.schema.value = vec!["v:string".parse().unwrap()];
    let settings = Settings { anti_entropy: false, ..Settings::default() };
    paused(async {
        let world = World::start(Scenario::calm(&[1, 1], &[spec], settings), Dice::new(0)).await;
        let relation = Arc::clone(world.scenario.catalog.find("r").unwrap());
        test(Pair { home: world.home(A).unwrap().server, world, relation }).await;
    });
}

impl Pair {
    fn row(&self, number: i64, value: &str) -> Mutation {
        let value = [Value::String(value.into())].into_iter();
        Mutation::put(&self.relation, key(&self.relation, number), value, Lifetime::Forever)
            .unwrap()
    }

    fn request(&self, number: i64, value: &str) -> Write {
        Write {
            relation: Arc::clone(&self.relation),
            mutations: vec![self.row(number, value)],
            policy: None,
            after: Timestamp::ZERO,
            deadline: Instant::now() + Duration::from_secs(5),
            trace: false,
        }
    }

    async fn write_all(
        &self,
        writes: impl IntoIterator<Item = Write>,
    ) -> Vec<Result<Timestamp, Reason>> {
        let results =
            join_all(writes.into_iter().map(|write| self.home.delegates.write(write))).await;
        results
            .into_iter()
            .map(|result| result.map(|done| done.stamp).map_err(|why| why.reason))
            .collect()
    }

    async fn get(&self, number: i64) -> Result<Option<Value>, Failure> {
        let selector = Selector::keys([key(&self.relation, number)].into());
        let read = Read {
            relation: Arc::clone(&self.relation),
            query: Query::new(selector, 1000),
            policy: None,
            deadline: Instant::now() + Duration::from_secs(5),
            trace: false,
        };
        let (sender, receiver) = oneshot::channel();
        self.home.delegates.start_read(read, TraceId::default(), |page| drop(sender.send(page)));
        let (rows, _) = receiver.await.unwrap()?;
        assert!(rows.more_after.is_none() && rows.entries.len() <= 1);
        let value =
            |entry: &Entry| self.relation.schema.decode_value(&entry.record).unwrap().remove(0);
        Ok(rows.entries.first().map(value))
    }

    /// Gives one copy a record from a clock that was a day ahead.
    async fn spoil(&self, server: ServerId, number: i64) {
        let home = self.world.home(server).unwrap().server;
        let stamp = Timestamp::new(
            home.clock.now().plus(Duration::from_secs(86_400)),
            home.clock.stamp_id(),
        );
        let entry = self.row(number, "future").stamp(stamp, Micros(0));
        let shard = self.relation.shard_of(&entry.key);
        let op = Op::Store { entries: [entry].into(), purpose: Purpose::Write };
        let (sender, receiver) = oneshot::channel();
        let request = Request::Shard(shard, op, home.clock.moment());
        home.local
            .node(NodeId { server, index: 0 })
            .submit(request, Box::new(|reply| drop(sender.send(reply))));
        receiver.await.unwrap().result.unwrap();
    }
}

#[test]
fn writes_that_arrive_together_take_one_message_and_each_its_own_stamp() {
    for guarantee in GUARANTEES {
        with_pair(guarantee, async |pair| {
            let stores = Arc::new(AtomicUsize::new(0));
            let counter = Arc::clone(&stores);
            pair.world.network.hold(move |packet| {
                let is_store = matches!(packet.message, Message::Ask { op: Op::Store { .. }, .. });
                counter.fetch_add(is_store.into(), Relaxed);
                false
            });
            let rows = [(2, "b"), (1, "first"), (1, "second")];
            let stamps =
                pair.write_all(rows.map(|(number, value)| pair.request(number, value))).await;
            assert!(stamps.is_sorted_by(|a, b| a.unwrap() < b.unwrap()));
            assert_eq!(stores.load(Relaxed), 1);
            let text = |text: &str| Ok(Some(Value::String(text.into())));
            let read = join_all([2, 3, 1, 2].map(|number| pair.get(number))).await;
            assert_eq!(read, [text("b"), Ok(None), text("second"), text("b")]);
        });
    }
}

#[test]
fn a_row_from_a_wrong_clock_fails_no_request_for_another() {
    for guarantee in GUARANTEES {
        with_pair(guarantee, async |pair| {
            pair.spoil(B, 1).await;
            let written = pair.write_all((0..3).map(|number| pair.request(number, "v"))).await;
            let failures: Vec<_> = written.into_iter().map(Result::err).collect();
            assert_eq!(failures, [None, Some(Reason::Clock), None]);
            let read = join_all((0..3).map(|number| pair.get(number))).await;
            assert!(read[0].is_ok() && read[2].is_ok(), "{read:?}");
        });
    }
}

#[test]
fn each_request_keeps_its_own_policy_and_deadline() {
    with_pair(Guarantee::Tunable, async |pair| {
        pair.world.network.hold(|packet| matches!(packet.message, Message::Answer { .. }));
        let hasty =
            Write { deadline: Instant::now() + Duration::from_millis(50), ..pair.request(1, "v") };
        let local =
            Write { policy: Some(Policy::One), deadline: hasty.deadline, ..pair.request(2, "v") };
        let answer = async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            pair.world.network.release(|_| true);
        };
        let (written, ()) =
            tokio::join!(pair.write_all([hasty, local, pair.request(3, "v")]), answer);
        let failures: Vec<_> = written.into_iter().map(Result::err).collect();
        assert_eq!(failures, [Some(Reason::Timeout), None, None]);
    });
}

#[test]
fn reads_of_more_than_a_page_of_large_rows_all_get_theirs() {
    with_pair(Guarantee::Tunable, async |pair| {
        let value = |number: i64| number.to_string().repeat(900_000);
        for number in 0..6 {
            pair.home.delegates.write(pair.request(number, &value(number))).await.unwrap();
        }
        let read = join_all((0..6).map(|number| pair.get(number))).await;
        assert!(read.into_iter().eq((0..6).map(|number| Ok(Some(Value::String(value(number)))))));
    });
}

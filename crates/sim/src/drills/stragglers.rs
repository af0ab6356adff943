//! A home whose copies are stale reads in small pages, and a read and a write then outlast a purge.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join3;
use quorate_model::{Guarantee, Policy, Selector};
use quorate_replication::Read;
use quorate_storage::node::{Op, Purpose, Request};
use tokio::time::{Instant, sleep};

use crate::history::History;
use crate::workload::{Client, read_of};
use crate::world::{World, key, keys_between};

const KEYS: i64 = 8;
/// For anti-entropy to come round, and to purge.
const PURGE_TIME: Duration = Duration::from_secs(6);

pub async fn run(world: &World, history: &History) {
    let World { dice, scenario, interceptor, .. } = world;
    let relation = &world.placed(dice.pick(scenario.leaderless()));
    let stale = dice.pick(relation.placement.shards()[0].copies()).server;
    let homes = world.home(stale).zip(world.home(dice.pick(world.layout().servers())));
    let Some((home, other)) = &homes else { return };
    let chosen = |policy| (relation.guarantee == Guarantee::Tunable).then_some(policy);
    let within = |seconds| Instant::now() + Duration::from_secs(seconds);
    let client = |id| Client::new(id, world, history);
    let put = |keys: &[i64]| keys.iter().map(|&key| (key, Some(history.fresh_value()))).collect();
    let keys: Vec<i64> = (0..KEYS).collect();
    let read = |selector, rows| Read {
        policy: chosen(Policy::All),
        deadline: within(30),
        ..read_of(relation, selector, rows)
    };
    let by_keys = || Selector::keys(keys.iter().map(|&number| key(relation, number)).collect());

    // One copy at the home misses some deletes, and some later rows.
    client(1).write_rows(home, relation, chosen(Policy::All), within(5), put(&keys[..6])).await;
    let copies = relation.shards().flat_map(|shard| relation.placement.copies(shard.index));
    let slow = *dice.pick(copies.filter(|node| node.server == stale));
    interceptor.hold(move |node, request| {
        node == slow && matches!(request, Request::Shard(_, Op::Store { .. }, _))
    });
    let deletes = keys[..4].iter().map(|&key| (key, None));
    let rows = deletes.chain(put(&keys[4..]) as Vec<_>).collect();
    client(1).write_rows(other, relation, chosen(Policy::One), within(1), rows).await;
    // It alone may have one write, which lies past the end of its first page.
    if relation.guarantee == Guarantee::Tunable && dice.one_in(2) {
        interceptor.hold(move |node, request| {
            node != slow && matches!(request, Request::Shard(_, Op::Store { .. }, _))
        });
        client(1).write_rows(home, relation, Some(Policy::One), within(1), put(&keys[4..5])).await;
        // Only a read that begins later must see it.
        sleep(Duration::from_millis(1)).await;
    }
    let pages = read(keys_between(relation, 0, KEYS), dice.pick([1, 2, 3]));
    if relation.guarantee == Guarantee::Tunable {
        client(1).read_pages(home, pages, &keys).await.ok();
    }
    interceptor.release(|node, _| node != slow);

    // That copy answers a read at once and the others late, and a write reaches none in time.
    let late = Arc::new(key(relation, 0));
    interceptor.hold(move |node, request| match request {
        Request::Shard(_, Op::Get { .. }, _) => node != slow,
        Request::Shard(_, Op::Store { entries, purpose: Purpose::Write }, _) => {
            entries.iter().any(|entry| entry.key == *late && !entry.record.is_tombstone())
        }
        _ => false,
    });
    let (reader, mut writer) = (client(2), client(3));
    let purge = async {
        sleep(Duration::from_millis(900)).await;
        interceptor.release(|_, request| {
            matches!(request, Request::Shard(_, Op::Store { entries, .. }, _)
                if entries.iter().any(|entry| entry.record.is_tombstone()))
        });
        let deletes = keys[1..4].iter().map(|&key| (key, None)).collect();
        client(4).write_rows(other, relation, chosen(Policy::One), within(1), deletes).await;
        sleep(scenario.settings.tombstone_grace + scenario.settings.max_skew + PURGE_TIME).await;
        interceptor.open();
    };
    let writing = writer.write_rows(other, relation, None, within(30), put(&keys[..1]));
    join3(reader.read_pages(home, read(by_keys(), 1000), &keys), writing, purge).await.0.ok();
    client(1).read_pages(home, read(by_keys(), 1000), &keys).await.ok();
}

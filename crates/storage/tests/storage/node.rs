use std::sync::mpsc;

use quorate_model::{Entry, Key, KeyRange, Micros, Record, RelationId, ShardId, Timestamp};
use quorate_storage::engine::{Fault, MemoryDisk, Room};
use quorate_storage::node::{
    Answer, Command, Health, Incarnation, Moment, NodeOptions, Op, Purpose, Refusal, Request,
};
use quorate_storage::node::{Ordered, Position, RECEIPTS};
use quorate_storage::{Disk, LocalNode, Node, Threads};

use crate::{on_each_disk, wait_until};

const SHARD: ShardId = ShardId { relation: RelationId(1), index: 0 };

struct Running(LocalNode, Threads);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.close();
        self.1.join();
    }
}

impl Running {
    fn open(disk: Box<dyn Disk>, nonce: u64) -> Self {
        let threads = Threads::default();
        let options = NodeOptions {
            name: "n".into(),
            cache_bytes: 1 << 16,
            queue_bytes: 1 << 20,
            nonce,
            on_commit: Box::new(drop),
        };
        Self(LocalNode::open(options, disk, &threads), threads)
    }

    fn founded(disk: Box<dyn Disk>) -> Self {
        let node = Self::open(disk, 1);
        node.ask(Request::Node(Command::Found)).unwrap();
        node
    }

    fn ask(&self, request: Request) -> Result<Answer, Refusal> {
        let (sender, receiver) = mpsc::channel();
        self.0.submit(request, Box::new(move |reply| sender.send(reply).unwrap()));
        receiver.recv().unwrap().result
    }

    fn op(&self, op: Op) -> Result<Answer, Refusal> {
        loop {
            match self.ask(Request::Shard(
                SHARD,
                op.clone(),
                Moment::new(Micros(0), Timestamp(1 << 40)),
            )) {
                Err(Refusal::Indexing) => std::thread::yield_now(),
                other => return other,
            }
        }
    }

    fn store(&self, entries: &[Entry], purpose: Purpose) -> Result<(), Refusal> {
        self.op(Op::Store { entries: entries.into(), purpose }).map(drop)
    }

    fn stamp_of(&self, n: u32) -> Result<Option<u64>, Refusal> {
        let Answer::Page(page) = self.op(Op::Get { keys: [key(n)].into(), bytes: 100 })? else {
            panic!()
        };
        Ok(page.entries.first().map(|entry| entry.record.stamp().0))
    }

    fn purge(&self, floor: u64) {
        let Ok(Answer::Floors(_, session)) = self.op(Op::Fence(Timestamp(floor))) else { panic!() };
        self.op(Op::Seal(Timestamp(floor), session)).unwrap();
        let mut from = Some(Key::new());
        while let Some(key) = from {
            let Ok(Answer::Resume(next)) = self.op(Op::Drop(Timestamp(floor), key)) else {
                panic!()
            };
            from = next;
        }
    }
}

fn key(n: u32) -> Key {
    n.to_be_bytes().to_vec().into()
}

fn live(n: u32, stamp: u64) -> Entry {
    Entry {
        key: key(n),
        record: Record::try_from(Key::from([&[1][..], &stamp.to_be_bytes()].concat())).unwrap(),
    }
}

fn dead(n: u32, stamp: u64) -> Entry {
    Entry { key: key(n), record: Record::tombstone(Timestamp(stamp)) }
}

#[test]
fn the_greater_record_stays_and_survives_a_restart() {
    on_each_disk(|disk| {
        let node = Running::founded(disk());
        node.store(&[live(1, 20)], Purpose::Write).unwrap();
        node.store(&[live(1, 10)], Purpose::Write).unwrap();
        assert_eq!(node.stamp_of(1), Ok(Some(20)));
        drop(node);
        assert_eq!(Running::open(disk(), 2).stamp_of(1), Ok(Some(20)));
    });
}

#[test]
fn an_empty_node_is_not_ready_until_its_shard_is_rebuilt() {
    let node = Running::open(Box::new(MemoryDisk::default()), 1);
    assert_eq!(node.stamp_of(1), Err(Refusal::Rebuilding));
    node.ask(Request::Node(Command::BeginRebuild(Incarnation(5)))).unwrap();
    assert_eq!(node.store(&[live(1, 10)], Purpose::Write), Err(Refusal::StoredWhileRebuilding));
    assert_eq!(
        node.store(&[live(1, 11)], Purpose::Repair(Incarnation(4))),
        Err(Refusal::Interrupted)
    );
    assert_eq!(node.stamp_of(1), Err(Refusal::Rebuilding));
    node.op(Op::Adopt { floors: Default::default(), finished: true, incarnation: Incarnation(5) })
        .unwrap();
    assert_eq!(node.stamp_of(1), Ok(Some(10)));
}

#[test]
fn nothing_brings_a_purged_row_back_not_even_a_restart() {
    on_each_disk(|disk| {
        let node = Running::founded(disk());
        node.store(&[live(1, 10), live(2, 10)], Purpose::Write).unwrap();
        node.store(&[dead(1, 20), dead(3, 40)], Purpose::Write).unwrap();
        node.purge(30);
        drop(node);
        let node = Running::open(disk(), 2);
        assert_eq!(node.store(&[live(1, 10)], Purpose::Write), Err(Refusal::Fenced(Timestamp(30))));
        node.store(&[live(1, 10)], Purpose::WriteBack).unwrap();
        node.store(&[live(1, 10)], Purpose::Repair(Incarnation(0))).unwrap();
        assert_eq!([1, 2, 3].map(|n| node.stamp_of(n).unwrap()), [None, Some(10), Some(40)]);
    });
}

#[test]
fn a_write_hidden_by_a_record_from_the_future_does_not_count() {
    let node = Running::founded(Box::new(MemoryDisk::default()));
    node.store(&[live(1, 1 << 50)], Purpose::Repair(Incarnation(0))).unwrap();
    assert_eq!(node.store(&[live(1, 10)], Purpose::Write), Err(Refusal::Clock));
}

#[test]
fn a_failed_sync_is_not_acknowledged_and_the_node_recovers() {
    let disk = MemoryDisk::default();
    let node = Running::founded(Box::new(disk.clone()));
    disk.inject(Some(Fault::SyncLoses));
    assert_eq!(node.store(&[live(1, 10)], Purpose::Write), Err(Refusal::Failed));
    wait_until(|| node.0.report().health == Health::Ready);
    assert_eq!(node.stamp_of(1), Ok(None));
}

#[test]
fn a_full_node_serves_reads_and_takes_writes_again_when_there_is_room() {
    let disk = MemoryDisk::default();
    Running::founded(Box::new(disk.clone())).store(&[live(1, 10)], Purpose::Write).unwrap();
    disk.set_room(Room::None);
    let node = Running::open(Box::new(disk.clone()), 2);
    assert_eq!(node.store(&[dead(2, 20)], Purpose::Write), Err(Refusal::Full));
    assert_eq!(node.stamp_of(1), Ok(Some(10)));
    disk.set_room(Room::Plenty);
    wait_until(|| node.store(&[live(2, 20)], Purpose::Write).is_ok());
}

#[test]
fn a_restored_copy_lacks_the_history_however_far_it_runs_on() {
    let disk = MemoryDisk::default();
    let node = Running::founded(Box::new(disk.clone()));
    let (backup, early) = (disk.copy(), node.0.report().history.latest().unwrap());
    node.store(&[live(1, 10)], Purpose::Write).unwrap();
    let late = node.0.report().history.latest().unwrap();
    for nonce in [10, 20] {
        let restored = Running::open(Box::new(backup.clone()), nonce);
        (0..5).for_each(|n| restored.store(&[live(n, nonce)], Purpose::Write).unwrap());
        let history = restored.0.report().history;
        assert!(history.includes(early) && !history.includes(late));
    }
}

#[test]
fn the_digest_of_any_range_is_the_sum_of_its_records_through_writes_purges_and_restarts() {
    let disk = MemoryDisk::default();
    let mut node = Running::founded(Box::new(disk.clone()));
    let mut random = fastrand::Rng::with_seed(7);
    for round in 1..30 {
        for _ in 0..3 {
            let mut entry = || {
                if random.u8(..3) == 0 {
                    dead(random.u32(..9000), round)
                } else {
                    live(random.u32(..9000), round)
                }
            };
            node.store(&(0..150).map(|_| entry()).collect::<Vec<_>>(), Purpose::Write).unwrap();
        }
        match round % 5 {
            0 => node.purge(round - 2),
            // The next round's writes race with the building of the digests.
            1 => {
                drop(node);
                node = Running::open(Box::new(disk.clone()), round * 100);
                continue;
            }
            _ => {}
        }
        let start = random.u32(..9000);
        let some = KeyRange { start: key(start), end: Some(key(start + random.u32(..3000))) };
        let Ok(Answer::Parts(parts)) =
            node.op(Op::Split { ranges: vec![KeyRange::default(), some] })
        else {
            panic!()
        };
        for part in parts {
            let entries = quorate_storage::node::entries(&*disk.view(), SHARD, &part.range)
                .map(Result::unwrap);
            assert_eq!(
                entries
                    .fold(0, |sum: u128, entry| sum.wrapping_add(entry.record.digest(&entry.key))),
                part.digest
            );
        }
    }
    node.purge(100);
    let Ok(Answer::Summary(summary)) = node.op(Op::Summarize) else { panic!() };
    assert_eq!(summary.purgeable_at, None);
    wait_until(|| {
        node.ask(Request::Node(Command::Forget(SHARD.relation))).is_ok()
            && node.0.shards().is_empty()
    });
    assert_eq!(
        quorate_storage::node::entries(&*disk.view(), SHARD, &KeyRange::default()).count(),
        0
    );
}

#[test]
fn a_sweep_is_refused_for_a_time_that_the_node_has_not_reached() {
    let node = Running::founded(Box::new(MemoryDisk::default()));
    let to = Position { index: 1, time: Micros(10), ..Position::default() };
    let apply = Ordered::Apply { after: 0, to, effects: Vec::new(), sync: false, needed: false };
    node.ask(Request::Ordered(apply)).unwrap();
    let sweep =
        |time| node.ask(Request::Ordered(Ordered::Expire(RECEIPT_SHARD, Key::new(), Micros(time))));
    assert!(sweep(10).is_ok());
    assert_eq!(sweep(11).err(), Some(Refusal::Interrupted));
}

const RECEIPT_SHARD: ShardId = ShardId { relation: RECEIPTS, index: 0 };

#[test]
fn a_worker_that_panics_fails_the_node_until_it_has_opened_again() {
    let node = Running::founded(Box::new(MemoryDisk::default()));
    node.store(&[live(1, 5)], Purpose::Write).unwrap();
    // No key this long gets past the limits, and the journal can't hold one.
    let impossible = Entry { key: vec![1; 1 << 16].into(), ..live(2, 5) };
    assert_eq!(node.store(&[impossible], Purpose::Write), Err(Refusal::Failed));
    wait_until(|| node.store(&[live(3, 5)], Purpose::Write).is_ok());
    assert_eq!(node.stamp_of(1), Ok(Some(5)));
}

#[test]
fn a_full_node_takes_deletes_out_of_its_reserve() {
    let disk = MemoryDisk::default();
    let node = Running::founded(Box::new(disk.clone()));
    node.store(&[live(1, 5)], Purpose::Write).unwrap();
    disk.set_room(Room::Reserve);
    wait_until(|| node.0.report().full);
    assert_eq!(node.store(&[live(2, 5)], Purpose::Write), Err(Refusal::Full));
    assert_eq!(node.store(&[dead(1, 6)], Purpose::Write), Ok(()));
}

#[test]
fn a_full_node_takes_logged_rows_once_the_deletes_behind_them_free_as_much() {
    let disk = MemoryDisk::default();
    let node = Running::founded(Box::new(disk.clone()));
    let apply = |after, rows: &[Entry]| {
        let (to, effects) =
            (Position { index: after + 1, ..Position::default() }, vec![(SHARD, rows.into())]);
        let apply = Ordered::Apply { after, to, effects, sync: false, needed: false };
        node.ask(Request::Ordered(apply)).map(drop)
    };
    apply(0, &[live(1, 5)]).unwrap();
    disk.set_room(Room::Reserve);
    wait_until(|| node.0.report().full);
    assert_eq!(apply(1, &[live(2, 6), dead(3, 7)]), Err(Refusal::Full));
    assert_eq!(apply(1, &[live(2, 6), dead(3, 7), dead(1, 8)]), Ok(()));
}

use std::sync::mpsc;
use std::task::Waker;

use quorate_model::{Entry, Key, KeyRange, Micros, Record, RelationId, ShardId, Timestamp};
use quorate_storage::engine::{Fault, MemoryDisk, Room};
use quorate_storage::node::{
    Answer, Command, Health, Incarnation, Moment, NodeOptions, Op, Purpose, Refusal, Request,
};
use quorate_storage::node::{
    DIGEST_LOG, Ordered, Position, RECEIPTS, Summary, entries, stored_key,
};
use quorate_storage::{Disk, LocalNode, Node, Runner, Threads, Work};

use crate::{on_each_disk, wait_until};

const SHARD: ShardId = ShardId { relation: RelationId(1), index: 0 };

fn options(nonce: u64, digest_bytes: usize) -> NodeOptions {
    NodeOptions {
        name: "n".into(),
        cache_bytes: 1 << 16,
        digest_bytes,
        queue_bytes: 1 << 20,
        nonce,
        on_commit: Box::new(drop),
    }
}

struct Running(LocalNode, Threads);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.close();
        self.1.join();
    }
}

impl Running {
    fn open(disk: Box<dyn Disk>, nonce: u64) -> Self {
        Self::with_digests(disk, nonce, 1 << 20)
    }

    fn with_digests(disk: Box<dyn Disk>, nonce: u64, digest_bytes: usize) -> Self {
        let threads = Threads::default();
        Self(LocalNode::open(options(nonce, digest_bytes), disk, &threads), threads)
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

    fn summary(&self) -> Summary {
        let Ok(Answer::Summary(summary)) = self.op(Op::Summarize) else { panic!() };
        *summary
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
    [1 << 20, 2000, 0].into_iter().for_each(check_digests_within);
}

fn check_digests_within(digest_bytes: usize) {
    let disk = MemoryDisk::default();
    drop(Running::founded(Box::new(disk.clone())));
    let mut node = Running::with_digests(Box::new(disk.clone()), 2, digest_bytes);
    let mut random = fastrand::Rng::with_seed(7);
    for round in 1..30 {
        for rows in [150, 1, 2, 150, 1, 30, 150] {
            let mut entry = || {
                if random.u8(..3) == 0 {
                    dead(random.u32(..9000), round)
                } else {
                    live(random.u32(..9000), round)
                }
            };
            node.store(&(0..rows).map(|_| entry()).collect::<Vec<_>>(), Purpose::Write).unwrap();
        }
        match round % 5 {
            0 => node.purge(round - 2),
            // The next round's writes race with the building of the digests.
            1 => {
                drop(node);
                lose_digest_log(&disk, |_| true);
                node = Running::with_digests(Box::new(disk.clone()), round * 100, digest_bytes);
                continue;
            }
            _ => {}
        }
        if round % 2 == 0 {
            drop(node);
            node = Running::with_digests(Box::new(disk.clone()), round * 100, digest_bytes);
        }
        let start = random.u32(..9000);
        let some = KeyRange { start: key(start), end: Some(key(start + random.u32(..3000))) };
        let Ok(Answer::Parts(parts)) =
            node.op(Op::Split { ranges: vec![KeyRange::default(), some] })
        else {
            panic!()
        };
        for part in parts {
            let entries = entries(&*disk.view(), SHARD, &part.range).map(Result::unwrap);
            assert_eq!(
                entries
                    .fold(0, |sum: u128, entry| sum.wrapping_add(entry.record.digest(&entry.key))),
                part.digest
            );
        }
    }
    node.purge(100);
    assert_eq!(node.summary().purgeable_at, None);
    wait_until(|| {
        node.ask(Request::Node(Command::Forget(SHARD.relation))).is_ok()
            && node.0.shards().is_empty()
    });
    assert_eq!(entries(&*disk.view(), SHARD, &KeyRange::default()).count(), 0);
    drop(node);
    assert_eq!(Running::open(Box::new(disk), 9999).summary().records, 0);
}

/// Chooses among the entries by their numbers.
fn lose_digest_log(disk: &MemoryDisk, is_lost: impl Fn(u8) -> bool) {
    let log = disk.view().range(&KeyRange::prefixed(&[DIGEST_LOG])).map(|pair| pair.unwrap().0);
    log.filter(|key| is_lost(key[key.len() - 1])).for_each(|key| disk.lose(&key));
}

fn filled(disk: &MemoryDisk, digest_bytes: usize) -> Running {
    drop(Running::founded(Box::new(disk.clone())));
    let node = Running::with_digests(Box::new(disk.clone()), 2, digest_bytes);
    node.summary();
    node.store(&(0..20_000).map(|n| live(n, 5)).collect::<Vec<_>>(), Purpose::Write).unwrap();
    (0..300).for_each(|n| node.store(&[live(61 * n, 6)], Purpose::Write).unwrap());
    node
}

#[test]
fn an_opening_has_its_digests_before_it_has_read_a_row() {
    /// Runs nothing.
    struct Still;
    impl Runner for Still {
        fn start(&self, _: String, _: Box<dyn Work>) -> Waker {
            Waker::noop().clone()
        }
    }
    let records_at_opening = |disk: &MemoryDisk| {
        LocalNode::open(options(9, 1 << 20), Box::new(disk.copy()), &Still).report().records
    };

    let disk = MemoryDisk::default();
    let summary = filled(&disk, 1 << 20).summary();
    assert_eq!(records_at_opening(&disk), 20_000);

    // A log with a hole is not believed, and a node that takes no writes stores a new one.
    lose_digest_log(&disk, |number| number == 1);
    assert_eq!(records_at_opening(&disk), 0);
    let node = Running::open(Box::new(disk.clone()), 3);
    assert_eq!(node.summary().digest, summary.digest);
    wait_until(|| records_at_opening(&disk) == 20_000);
}

#[test]
fn the_digest_log_stays_small_however_many_commits_and_restarts_there_are() {
    let disk = MemoryDisk::default();
    drop(filled(&disk, 4000));
    for nonce in 10..110 {
        let node = Running::with_digests(Box::new(disk.clone()), nonce * 10, 4000);
        (0..8).for_each(|n| node.store(&[live(n, nonce)], Purpose::Write).unwrap());
    }
    // Two laps, of four entries for each of at most 26 chunks.
    assert!(disk.view().range(&KeyRange::prefixed(&[DIGEST_LOG])).count() <= 2 * 4 * 26 + 2);
}

#[test]
fn the_digest_log_of_a_dropped_relation_goes_with_it() {
    let disk = MemoryDisk::default();
    let node = filled(&disk, 1 << 20);
    (0..1500).for_each(|n| node.store(&[live(n, 7)], Purpose::Write).unwrap());
    node.ask(Request::Node(Command::Forget(SHARD.relation))).unwrap();
    wait_until(|| disk.view().range(&KeyRange::prefixed(&[DIGEST_LOG])).count() == 0);
}

#[test]
fn a_row_that_vanishes_while_the_node_is_down_is_found_out() {
    let disk = MemoryDisk::default();
    drop(filled(&disk, 1 << 20));
    disk.lose(&stored_key(SHARD, &key(777)));
    let node = Running::open(Box::new(disk.clone()), 3);
    wait_until(|| node.0.report().health == Health::Lost && node.0.report().records == 19_999);
}

#[test]
fn splitting_ends_at_short_lists_however_large_the_chunks_are() {
    let disk = MemoryDisk::default();
    let (node, mut wide) = (filled(&disk, 0), vec![KeyRange::default()]);
    let (mut records, mut longest) = (0, 0);
    while !wide.is_empty() {
        let ranges = std::mem::take(&mut wide);
        let Ok(Answer::Parts(parts)) = node.op(Op::Split { ranges }) else { panic!() };
        for part in parts {
            if part.leaf {
                let listed = entries(&*disk.view(), SHARD, &part.range).count();
                (records, longest) = (records + listed, longest.max(listed));
            } else {
                wide.push(part.range);
            }
        }
    }
    assert_eq!(records, 20_000);
    assert!(longest < 600, "{longest}");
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

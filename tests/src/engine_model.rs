//! A seeded workload for the storage engine, and what a plain map holds after it.
//!
//! A commit's changes follow from its number, so an engine's count of commits says what it must hold.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use quorate_model::{KeyRange, Order};
use quorate_storage::engine::FileDisk;
use quorate_storage::{Batch, Engine, Packed, StoreError};

/// Enough for several flushes, a compaction, and tables that are written again.
pub const COMMITS: u64 = 24;

/// Its buffer is full after three commits.
pub fn disk(directory: &Path) -> FileDisk {
    FileDisk::new(directory.into(), 32 << 10)
}

fn key(number: u32) -> Bytes {
    format!("k{number:03}").into()
}

/// The range that a commit removes first, and its other changes.
fn changes(commit: u64) -> (Option<KeyRange>, Batch) {
    let mut random = fastrand::Rng::with_seed(commit);
    let first = random.u32(..100);
    let removed = KeyRange { start: key(first), end: Some(key(first + 30)) };
    let change = |_| {
        let value: Vec<u8> = (0..random.usize(..400)).map(|_| random.u8(..)).collect();
        (key(random.u32(..120)), (random.u8(..5) > 0).then(|| value.into()))
    };
    (commit.is_multiple_of(7).then_some(removed), (0..14).map(change).collect())
}

pub fn commit_next(engine: &dyn Engine) -> Result<(), StoreError> {
    let (removed, rest) = changes(engine.commits() + 1);
    let removal = removed.and_then(|range| Some(Packed::range_removal(&range.start, range.end?)));
    engine.commit(removal.into_iter().chain(rest).collect::<Batch>().into())
}

/// Asserts that all that can be read of the engine is right, by a scan and by look-ups.
pub fn check(engine: &dyn Engine) -> Result<(), StoreError> {
    let mut expected = BTreeMap::new();
    for (removed, rest) in (1..=engine.commits()).map(changes) {
        expected
            .retain(|key: &Bytes, _| !removed.as_ref().is_some_and(|range| range.contains(key)));
        expected.extend(rest);
    }
    let view = engine.view();
    let found: Vec<_> = view.range(&KeyRange::default()).collect::<Result<_, _>>()?;
    let live = expected.iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?)));
    assert!(live.clone().eq(found), "a scan is wrong after {} commits", engine.commits());
    let found: Vec<_> =
        view.scan(&KeyRange::default(), Order::Descending).collect::<Result<_, _>>()?;
    assert!(live.rev().eq(found), "a reverse scan is wrong after {} commits", engine.commits());
    for key in (0..120).map(key) {
        assert!(view.get(&key)? == expected.get(&key).cloned().flatten(), "{key:?} is wrong");
    }
    Ok(())
}

//! Writing a sealed buffer to tables, which frees its memory and its journal.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use lsm_tree::{InternalValue, ValueType};
use quorate_model::KeyRange;

use super::StoreError;
use super::buffer::Change;
use super::store::Store;
use super::version::Removal;

const IDLE: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_millis(250);
/// What an entry may take in a table, besides its key and its value.
const ENTRY_OVERHEAD_BYTES: u64 = 16;

/// Runs until the store fails or is closed.
pub(super) fn run(store: &Store) -> Result<(), StoreError> {
    loop {
        store.wait(IDLE, |state| state.sealed.is_some());
        store.check()?;
        let obstacle = match flush(store) {
            Err(why) if !why.passes() => return Err(why),
            result => result.err(),
        };
        store.space.flush_waits.store(obstacle == Some(StoreError::Full), SeqCst);
        store.state.lock().flush_obstacle.clone_from(&obstacle);
        store.changed.notify_all();
        if obstacle.is_some() {
            store.wait(RETRY, |_| false);
        }
    }
}

fn flush(store: &Store) -> Result<(), StoreError> {
    let Some((buffer, commits)) = store.state.lock().sealed.clone() else { return Ok(()) };
    let (sealed, all) = (buffer.freeze(), KeyRange::default());

    // Short of room, it leaves out what later commits have replaced or removed.
    let tight = store.space.spare_bytes() < buffer.bytes() as u64;
    let later = tight.then(|| store.layers().active);
    let is_needed = |(key, _): &Change| later.as_ref().is_none_or(|later| later.get(key).is_none());
    let changes = || sealed.clone().changes(&all).filter(is_needed);
    if tight {
        let size = |(key, value): Change| key.len() + value.map_or(0, |value| value.len());
        let sizes = changes().map(|change| size(change) as u64 + ENTRY_OVERHEAD_BYTES);
        store.space.claim(sizes.sum())?;
    }

    let seqno = store.version().next_seqno();
    let items = changes().map(|(key, value)| {
        Ok(match value {
            Some(value) => InternalValue::from_components(key, value, seqno, ValueType::Value),
            None => InternalValue::new_tombstone(key, seqno),
        })
    });
    let run = store.write_tables(items, 0, false)?;

    store.install(|version| {
        if !run.is_empty() {
            version.levels[0].insert(0, run.into());
        }
        let removals = sealed.removed_ranges().into_iter();
        version.removals.extend(removals.map(|range| Removal { range, before: seqno }));
        version.commits = commits;
    })
}

//! Writing a sealed buffer to tables, which frees its memory and its journal.
//!
//! Large values go to *value tables*, which no compaction merges. Among the other keys such a value has
//! only a *pointer*: an entry without a value, and with the number of its flush.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use lsm_tree::{InternalValue, ValueType};
use quorate_model::KeyRange;

use super::buffer::{Change, size};
use super::store::{Destination, Store};
use super::version::{LEVELS, Removal, Run, Version};
use super::view::entry;
use super::{StoreError, gaps};

const IDLE: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_millis(250);
const UPKEEP_PATIENCE: Duration = Duration::from_millis(20);
/// What an entry may take in a table, besides its key and its value.
const ENTRY_OVERHEAD_BYTES: u64 = 16;
const LARGE_VALUE_BYTES: usize = 8 << 10;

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
    let changes = |range: &KeyRange| sealed.clone().changes(range).filter(is_needed);
    if tight {
        let sizes = changes(&all).map(|change| size(change) as u64 + ENTRY_OVERHEAD_BYTES);
        store.space.claim(sizes.sum())?;
    }

    let large_bytes = LARGE_VALUE_BYTES.min(store.buffer_limit_bytes / 32);
    let is_large = |(_, value): &Change| value.as_ref().is_some_and(|own| own.len() >= large_bytes);
    let large = || changes(&all).filter(is_large);
    let separates = !tight
        && buffer.longest_value() >= large_bytes
        && large().map(size).sum::<usize>() as u64 >= 2 * store.stretch_bytes();

    let version = store.version();
    let seqno = version.next_seqno();
    let gaps =
        if tight { Vec::new() } else { gaps::filled_by(&sealed, &version, store.stretch_bytes())? };
    drop(version);
    let item = |change| Ok(entry(change, seqno));
    let item_or_pointer = |change: Change| match separates && is_large(&change) {
        true => Ok(InternalValue::from_components(change.0, [], seqno, ValueType::Indirection)),
        false => item(change),
    };
    let write = |range: &KeyRange, level| {
        store.write_tables(changes(range).map(item_or_pointer), Destination::Level(level), &[])
    };

    let (mut run, mut rest) = (Vec::new(), Some(Bytes::new()));
    for gap in &gaps {
        let start = std::mem::replace(&mut rest, gap.end.clone()).unwrap_or_default();
        run.extend(write(&KeyRange { start, end: Some(gap.start.clone()) }, 0)?);
        run.extend(write(gap, LEVELS - 1)?);
    }
    if let Some(start) = rest {
        run.extend(write(&KeyRange { start, end: None }, 0)?);
    }
    let values = separates
        .then(|| store.write_tables(large().map(item), Destination::Values, &[]))
        .transpose()?;

    let (run, values) = (Run::from(run), values.map(Run::from));
    let add = |version: &mut Version| {
        if !run.is_empty() {
            version.levels[0].insert(0, Arc::clone(&run));
        }
        version.values.extend(values.clone().map(|values| (seqno, values)));
        let removals = sealed.removed_ranges().into_iter();
        version.removals.extend(removals.map(|range| Removal { range, before: seqno }));
        version.commits = commits;
    };

    // While tables are being merged or rewritten, those that could sink wait for a later flush.
    let Some(_no_upkeep) = store.upkeep.try_lock_for(UPKEEP_PATIENCE) else {
        return store.install(add);
    };
    let mut next = Version::clone(&store.version());
    add(&mut next);
    let sinking = gaps::ready_to_sink(&next)?;
    store.install(|version| {
        add(version);
        version.remove(&sinking);
        version.insert(LEVELS - 1, &sinking);
    })
}

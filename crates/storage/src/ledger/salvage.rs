//! Opening the ledger, and saving what can be read of a damaged one.

use quorate_model::KeyRange;

use super::Table;
use crate::engine::{Opened, open_or_replace};
use crate::{Batch, Disk, Packed, StoreError, View};

/// Hints are left out: repair finds the same differences.
const SAVED: [Table; 7] = [
    Table::Started,
    Table::MemoryLost,
    Table::Ceiling,
    Table::Catalog,
    Table::Disabled,
    Table::Incarnations,
    Table::Consensus,
];

/// Reads all of it first, so that no user meets damage later. `damaged` says that it is known to be,
/// and `commits` how many it is known to have had.
pub(super) fn open(
    disk: &dyn Disk,
    name: &str,
    damaged: bool,
    commits: u64,
) -> Result<Opened, StoreError> {
    let mut opened = match open_or_replace(disk, name) {
        Err(StoreError::Unreadable(why)) if damaged => return replace(disk, name, &why, None),
        other => other?,
    };
    opened.lost_data |= opened.engine.commits() < commits;
    let view = opened.engine.view();
    let why = match view.range(&KeyRange::default()).try_for_each(|pair| pair.map(drop)) {
        Ok(()) if damaged && opened.engine.commits() > 0 => "a scrub has failed".to_owned(),
        Ok(()) => return Ok(opened),
        Err(StoreError::Damaged(why)) => why,
        Err(StoreError::Unreadable(why)) if damaged => why,
        Err(error) => return Err(error),
    };

    let tables: Vec<_> = SAVED.into_iter().map(|table| read(&*view, table)).collect();
    let whole = !opened.lost_data && tables.iter().all(Option::is_some);
    // Without its first entry, the next start knows of the loss too.
    let saved = tables.into_iter().skip(usize::from(!whole)).flatten().flatten().collect();
    drop((view, opened));
    replace(disk, name, &why, Some(saved)).map(|opened| Opened { lost_data: !whole, ..opened })
}

fn read(view: &dyn View, table: Table) -> Option<Batch> {
    let pairs = view.range(&KeyRange::prefixed(&[table as u8]));
    pairs.map(|pair| pair.ok().map(|(key, value)| (key, Some(value)))).collect()
}

fn replace(
    disk: &dyn Disk,
    name: &str,
    why: &str,
    saved: Option<Batch>,
) -> Result<Opened, StoreError> {
    tracing::error!("{name} is damaged, and is replaced by what can be read of it: {why}");
    disk.set_aside()?;
    let engine = disk.open()?.engine;
    if let Some(saved) = saved.map(Packed::from) {
        match engine.commit(saved.clone()) {
            // The second try may use the reserve.
            Err(StoreError::Full) => engine.commit(saved)?,
            other => other?,
        }
    }
    Ok(Opened { engine, lost_data: true })
}

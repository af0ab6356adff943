//! Reading a store's files again and again, slowly, so that damage is found while other copies are sound.
//!
//! Damage to a table's rows fails the store. Any other part of a table is made again from its rows,
//! and a manifest or a journal from memory.

use std::fs::File;
use std::io::Read;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use quorate_model::limits::MIB;
use xxhash_rust::xxh3::Xxh3;

use super::store::Store;
use super::table::Table;
use super::{StoreError, journal, reclaim};

/// What a scrub reads in a second.
pub(crate) const SCRUB_BYTES: usize = 4 * MIB;
const SHORTEST_REST: Duration = Duration::from_secs(15);
/// Between two passes it rests this many times as long as one took.
pub(crate) const SCRUB_REST_FACTOR: u32 = 10;

pub(super) struct Scrub {
    /// What is left of this pass. A table that has been replaced meanwhile is passed over.
    tables: Vec<Weak<Table>>,
    /// The last of those, as far as it has been read.
    reading: Option<(u64, Box<Xxh3>)>,
    pass_began: Instant,
    next_step: Instant,
}

impl Scrub {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { tables: Vec::new(), reading: None, pass_began: now, next_step: now + SHORTEST_REST }
    }

    /// Reads a little, if that is due.
    pub fn step(&mut self, store: &Store) -> Result<(), StoreError> {
        if Instant::now() < self.next_step {
            return Ok(());
        }
        self.next_step = Instant::now() + Duration::from_secs(1);
        if self.tables.is_empty() {
            self.pass_began = Instant::now();
            self.tables = store.version().tables().map(Arc::downgrade).collect();
            mend_manifest_and_journal(store)?;
        }

        let mut allowance = SCRUB_BYTES as u64;
        while let Some(table) = self.tables.last().filter(|_| allowance > 0).map(Weak::upgrade) {
            if table.map_or(Ok(true), |table| self.read(store, &table, &mut allowance))? {
                self.tables.pop();
                self.reading = None;
            }
        }
        if self.tables.is_empty() {
            self.next_step += SHORTEST_REST.max(SCRUB_REST_FACTOR * self.pass_began.elapsed());
        }
        Ok(())
    }

    /// Says whether it has reached the table's end.
    fn read(
        &mut self,
        store: &Store,
        table: &Arc<Table>,
        allowance: &mut u64,
    ) -> Result<bool, StoreError> {
        let (offset, hasher) = self.reading.get_or_insert_default();
        let mut chunk = vec![0; 64 << 10];
        let mut file = File::open(&*table.inner.path).map_err(StoreError::reading)?;
        std::io::Seek::seek(&mut file, std::io::SeekFrom::Start(*offset))?;
        while *allowance > 0 {
            let count = file.read(&mut chunk).map_err(StoreError::reading)?;
            if count == 0 && hasher.digest128() == table.listing().1 {
                return Ok(true);
            } else if count == 0 {
                return mend_table(store, table).map(|()| true);
            }
            hasher.update(&chunk[..count]);
            *offset += count as u64;
            *allowance = allowance.saturating_sub(count as u64);
        }
        Ok(false)
    }
}

/// Its blocks have checksums of their own. The file's is wrong after a write that was cut short
/// and then completed, although the file is sound.
fn mend_table(store: &Store, table: &Arc<Table>) -> Result<(), StoreError> {
    table.scan().try_for_each(|item| item.map(drop)).map_err(StoreError::reading)?;
    reclaim::rewrite(store, table, table.file_bytes())?;
    let (id, path) = (table.id(), store.path.display());
    tracing::warn!("table {id} in {path} failed its checksum, and was made again from its rows");
    Ok(())
}

fn mend_manifest_and_journal(store: &Store) -> Result<(), StoreError> {
    let intact = store.manifest.lock().is_intact();
    if !intact {
        tracing::warn!(
            "the list of tables in {} is damaged, and is written again",
            store.path.display()
        );
        store.install(|_| {})?;
    }

    let (flushed, commits) = (store.version().commits, store.commits.load(SeqCst));
    // A flush that ends meanwhile takes its journal away.
    if !journal::is_intact(&store.path, flushed, commits) && store.version().commits == flushed {
        tracing::warn!("a journal in {} is damaged, and is replaced", store.path.display());
        store.seal(&mut store.journal.lock())?;
    }
    Ok(())
}

//! An ordered, durable map of bytes.

mod block_index;
mod buffer;
mod compaction;
mod error;
mod flush;
mod gaps;
mod in_memory;
mod journal;
mod layered;
mod lookup;
mod manifest;
mod merge;
mod on_disk;
mod packed;
mod reclaim;
mod sample;
mod scrub;
mod space;
mod store;
mod table;
mod version;
mod view;
mod witness;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
pub use error::StoreError;
pub(crate) use error::{PERSISTENT_READ_ERRORS, unless_it_panics};
pub use in_memory::{Fault, MemoryDisk, Room};
pub use on_disk::{FileDisk, create_private};
pub use packed::Packed;
use quorate_model::{KeyRange, Order};
pub(crate) use scrub::{SCRUB_BYTES, SCRUB_REST_FACTOR};
pub(crate) use table::GROUP_PREFIX_BYTES;

/// Keys with their new values, or `None` to remove them, before they are [`Packed`].
pub type Batch = Vec<(Bytes, Option<Bytes>)>;

pub type Pairs = Box<dyn Iterator<Item = Result<(Bytes, Bytes), StoreError>>>;

pub type Values<'a> = Box<dyn Iterator<Item = Result<Option<Bytes>, StoreError>> + 'a>;

/// The map as it was between two commits.
pub trait View: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// The keys' values in their order, which is quicker than one at a time. It holds only one in memory.
    fn get_each<'a>(&'a self, keys: &'a [Bytes]) -> Values<'a> {
        Box::new(keys.iter().map(|key| self.get(key)))
    }

    fn scan(&self, range: &KeyRange, order: Order) -> Pairs;

    fn range(&self, range: &KeyRange) -> Pairs {
        self.scan(range, Order::Ascending)
    }
}

pub trait Engine: Send + Sync {
    fn view(&self) -> Box<dyn View>;

    /// Applies the changes in order, atomically, and syncs them before any view shows them. Only one
    /// thread may commit. After [`StoreError::Full`] or [`StoreError::Congested`] nothing has changed.
    /// After any other error they may or may not be there at the next opening, which must come first.
    fn commit(&self, changes: Packed) -> Result<(), StoreError>;

    /// The batches committed since the store was made.
    fn commits(&self) -> u64;

    fn disk_bytes(&self) -> u64;

    /// Starts giving back all dead space now. Left alone, it waits until there is much, or a lull.
    fn reclaim(&self);

    /// Why a commit would fail now, but for a full disk. It finds a directory that has been removed.
    fn check(&self) -> Result<(), StoreError>;

    fn pinned(&self) -> Pinned;

    /// Has later openings say that it [has lost data](Opened::lost_data).
    fn note_loss(&self);
}

/// What only views still keep.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pinned {
    /// Each takes about a third of the engine's memory.
    pub buffers: usize,
    pub disk_bytes: u64,
}

pub struct Opened {
    pub engine: Arc<dyn Engine>,
    /// It has lost something that it once synced. It says so at every opening until the next commit.
    pub lost_data: bool,
}

/// Where an engine lives.
pub trait Disk: Send + Sync {
    /// Opens the store, or makes an empty one. Any earlier engine must have been dropped.
    fn open(&self) -> Result<Opened, StoreError>;

    /// Sets a damaged store aside, so that the next opening finds none.
    fn set_aside(&self) -> Result<(), StoreError>;

    /// Removes what was set aside, since its room is needed for a sound copy.
    fn clear_aside(&self);

    /// Whether there is enough free space to take more data.
    fn has_room(&self) -> bool;

    /// How much more it can take, if that is bounded.
    fn spare_bytes(&self) -> Option<u64> {
        None
    }
}

/// Opens a store. One that is too damaged to open is set aside, and an empty one takes its place.
pub(crate) fn open_or_replace(disk: &dyn Disk, name: &str) -> Result<Opened, StoreError> {
    match disk.open() {
        Err(StoreError::Damaged(why)) => {
            tracing::error!("{name} is damaged, and is set aside: {why}");
            disk.set_aside()?;
            Ok(Opened { lost_data: true, ..disk.open()? })
        }
        other => other,
    }
}

/// The files of a directory that are named by a number between a prefix and a suffix, in order.
fn numbered(directory: &Path, prefix: &str, suffix: &str) -> std::io::Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(directory)? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        let digits = name.to_str().and_then(|name| name.strip_prefix(prefix)?.strip_suffix(suffix));
        let number =
            digits.and_then(|digits| digits.parse().ok().filter(|n: &u64| n.to_string() == digits));
        files.extend(number.filter(|_| !path.is_dir()).map(|number| (number, path)));
    }
    files.sort_unstable();
    Ok(files)
}

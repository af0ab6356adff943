//! An ordered, durable map of bytes.

mod buffer;
mod in_memory;
mod journal;
mod layered;
mod on_disk;
mod packed;
mod tables;
mod view;
mod witness;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
pub use in_memory::{Fault, MemoryDisk};
pub use on_disk::FileDisk;
pub use packed::Packed;
use quorate_model::KeyRange;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full")]
    Full,
    /// What is stored can't be trusted.
    #[error("damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Failed(String),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Failed(error.to_string()),
        }
    }
}

/// Keys with their new values, or `None` to remove them, before they are [`Packed`].
pub type Batch = Vec<(Bytes, Option<Bytes>)>;

pub type Pairs = Box<dyn Iterator<Item = Result<(Bytes, Bytes), StoreError>>>;

/// The map as it was between two commits.
pub trait View: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    fn range(&self, range: &KeyRange) -> Pairs;
}

pub trait Engine: Send + Sync {
    fn view(&self) -> Box<dyn View>;

    /// Applies the changes in order, atomically, and syncs them before any view shows them. Only one
    /// thread may commit. After an error they may or may not be there at the next opening, and
    /// nothing more can be committed until then.
    fn commit(&self, changes: Packed) -> Result<(), StoreError>;

    /// The batches committed since the store was made.
    fn commits(&self) -> u64;

    fn disk_bytes(&self) -> u64;

    /// Starts giving back the space of what has been removed.
    fn reclaim(&self);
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

    /// Whether there is enough free space to take more data.
    fn has_room(&self) -> bool;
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

//! An ordered, durable map of bytes.

mod in_memory;
mod journal;
mod on_disk;
mod witness;

use std::sync::Arc;

use bytes::Bytes;
pub use in_memory::{Fault, MemoryDisk};
pub use on_disk::FjallDisk;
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

/// Keys with their new values, or `None` to remove them. A key appears once, and never starts with
/// a zero byte: those belong to the engine.
pub type Batch = Vec<(Bytes, Option<Bytes>)>;

pub type Pairs = Box<dyn Iterator<Item = Result<(Bytes, Bytes), StoreError>>>;

/// The map as it was at one moment. Take it between two commits, if it must hold no half of one.
pub trait View: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    fn range(&self, range: &KeyRange) -> Pairs;
}

pub trait Engine: Send + Sync {
    fn view(&self) -> Box<dyn View>;

    /// Applies a batch, atomically across a crash, and syncs it before any view shows it. Only one
    /// thread may commit. After an error the batch may or may not be there at the next opening, and
    /// nothing more can be committed until then.
    fn commit(&self, batch: Batch) -> Result<(), StoreError>;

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

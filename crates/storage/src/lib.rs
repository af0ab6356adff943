//! A data centre's storage: its nodes, and its own ledger.
//!
//! Both sit on an [`Engine`], which is files on a real disk and a map under the simulator, and both
//! do their blocking work on a [`Runner`]. Everything above those two seams is the same code in
//! production and in simulation. Nothing is acknowledged, or shown to a read, before it is synced.

pub mod engine;
mod ledger;
pub mod node;
mod runner;
mod sort_key;

pub use engine::{Batch, Disk, Engine, Packed, StoreError, View};
pub use ledger::{Ledger, Table};
pub use node::{LocalNode, Node};
pub use runner::{Runner, Step, TICK, Threads, Work};

/// Encodes what is stored or sent. The encoding is postcard, whose format is stable.
pub fn encode(value: &impl serde::Serialize) -> bytes::Bytes {
    postcard::to_stdvec(value).expect("encoding to memory can't fail").into()
}

/// The length of what [`encode`] would give.
pub fn encoded_size(value: &impl serde::Serialize) -> u64 {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default())
        .map_or(0, |bytes: usize| bytes as u64)
}

pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    postcard::from_bytes(bytes)
        .map_err(|error| StoreError::Damaged(format!("an entry can't be decoded: {error}")))
}

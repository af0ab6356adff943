//! What is plugged into a server once it has started.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::future::BoxFuture;
use quorate_model::{Failure, RelationId, ServerId};

use crate::message::Traffic;

pub(crate) type ConsensusSlot = Arc<OnceLock<Arc<dyn Consensus>>>;

/// What orders transactions and changes to the catalog. Its messages are opaque here.
pub trait Consensus: Send + Sync {
    fn answer(&self, from: ServerId, question: Bytes)
    -> BoxFuture<'static, Result<Bytes, Failure>>;

    /// What peers should know of it. It goes with every report.
    fn state(&self) -> Bytes;

    /// Says whether the catalog here now has every change that was committed before the call.
    fn catch_up(&self) -> BoxFuture<'static, bool>;

    /// What is wrong with it, for people.
    fn problems(&self) -> Vec<String>;
}

/// The program around a server.
pub trait Host: Send + Sync {
    /// What is wrong with it, for people.
    fn problem(&self) -> Option<String>;

    /// Of the relations that its clients have used lately.
    fn traffic(&self) -> Vec<(RelationId, Traffic)>;
}

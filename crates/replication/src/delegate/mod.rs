//! The paper's delegate: one task for one request, at its home.
//!
//! It serves `tunable` relations in one [`Round`](round::Round), and `linearizable` ones with the
//! two extra steps of the ABD register (Attiya, Bar-Noy and Dolev).

mod read;
mod round;
mod shortfall;
mod write;

use std::sync::Arc;

use quorate_model::{Mutation, Policy, Query, Relation, Timestamp, Trace};
pub use read::plan_page;
use tokio::time::Instant;

pub struct Write {
    pub relation: Arc<Relation>,
    pub mutations: Vec<Mutation>,
    /// Instead of the relation's own.
    pub policy: Option<Policy>,
    /// The write is stamped above this.
    pub after: Timestamp,
    pub deadline: Instant,
    pub trace: bool,
}

#[derive(Debug)]
pub struct Written {
    pub stamp: Timestamp,
    pub trace: Option<Box<Trace>>,
}

/// One page of a read.
#[derive(Clone)]
pub struct Read {
    pub relation: Arc<Relation>,
    pub query: Query,
    /// Instead of the relation's own.
    pub policy: Option<Policy>,
    pub deadline: Instant,
    pub trace: bool,
}

//! The paper's delegate: one task for one request, or for a few that are alike, at their home.
//!
//! It serves `tunable` relations in one [`Round`](round::Round), and `linearizable` ones with the
//! two extra steps of the ABD register (Attiya, Bar-Noy and Dolev).

mod gather;
mod joint;
mod read;
mod round;
mod shortfall;
mod write;

use std::sync::Arc;

pub(crate) use gather::Gathering;
use quorate_model::{Key, Mutation, Policy, Query, Relation, Selector, Timestamp, Trace};
pub use read::plan_page;
use tokio::time::Instant;

/// A group of these still makes a modest message.
const SMALL_ROW_BYTES: usize = 8 << 10;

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

impl Write {
    fn only_small_row(&self) -> Option<&Mutation> {
        let [row] = &self.mutations[..] else { return None };
        (row.size() <= SMALL_ROW_BYTES).then_some(row)
    }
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

impl Read {
    fn only_key(&self) -> Option<&Key> {
        match &self.query {
            Query { selector: Selector::Keys(keys), after: None, .. } if keys.len() == 1 => {
                keys.first()
            }
            _ => None,
        }
    }
}

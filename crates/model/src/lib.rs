//! Quorate's data model: keys, records, timestamps, placement, policies and the merge.
//!
//! Everything here is pure. It reads no clock, disk or source of randomness, so the server, the
//! SDK and the simulator all share it.

mod access;
mod catalog;
mod column;
pub mod explain;
mod failure;
pub mod format;
mod interest;
pub mod json;
pub mod key;
mod layout;
pub mod limits;
mod merge;
mod placement;
mod policy;
pub mod predicate;
mod record;
mod relation;
mod request;
mod schema;
mod sufficient;
mod timestamp;
pub mod token;
mod update;
mod value;
pub mod voters;

pub use access::{Right, RightsChange, Token, TokenSpec};
pub use catalog::{Alteration, Catalog, LayoutChange, LayoutStep, PlacementChange};
pub use column::Column;
pub use failure::{CopyCount, Failure, Outcome, Reason, closest, suggest};
pub use interest::{Interest, Waiters};
pub use key::{Key, KeyRange, Order};
pub use layout::{DcId, Layout, NodeId, ServerId, ServerLayout, ServerSpec, Standing, check_name};
pub use merge::{Merged, Page, merge_pages};
pub use placement::{CopySet, Piece, Placement, ReplicaSet, Shard, ShardAt, ShardId, Step};
pub use policy::{Fraction, Policy};
pub use record::{Draft, Entry, Record};
pub use relation::{Guarantee, KeyHash, RECEIPTS, Relation, RelationId, RelationSpec};
pub use request::{Lifetime, Mutation, Query, Rows, Selector, Trace, TraceReply};
pub use schema::{ColumnChanges, Schema};
pub use sufficient::{Requirement, Tally, Verdict, overlap, sufficient};
pub use timestamp::{Micros, StampId, Timestamp};
pub use update::{Update, UpdateSpec};
pub use value::{ColumnType, Value};

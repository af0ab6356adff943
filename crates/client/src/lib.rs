//! The async client for Quorate, a replicated key-value store for several data centres.

#![warn(missing_docs)]

mod admin;
mod catalog;
mod client;
mod error;
mod explain;
mod policy;
mod predicate;
mod read;
mod relation;
mod request_id;
mod row;
mod scan;
mod status;
mod trace;
mod transaction;
mod transport;
mod typed;
mod update;
mod value;
mod write;

pub use admin::{CopyState, Location, NodeAction, RepairProgress, RowCopy};
pub use client::{Client, ClientBuilder};
pub use error::{CopyCount, Error, ErrorKind, Reason, Result};
pub use explain::{Anomaly, Cost, Explanation, Finding, Remedy};
pub use policy::Policy;
pub use predicate::{ColumnRef, Predicate, column};
pub use read::{Get, Page, PageToken, Read};
pub use relation::{Column, ColumnType, Guarantee, Relation, RelationSpec};
pub use request_id::new_request_id;
pub use row::{Mutation, Row, Timestamp};
pub use scan::Scan;
pub use status::{DataCentreStatus, LinkStatus, NodeState, NodeStatus, RelationStatus, Status};
pub use trace::{Trace, TraceReply};
pub use transaction::{Committed, Condition, Operation, Transaction};
pub use typed::Table;
pub use update::Update;
pub use value::{IntoValues, Value};
pub use write::{Write, Written};

//! The async client for Quorate, a replicated key-value store for several data centres.
//!
//! ```
//! use quorate_client::{Client, Policy, column};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let cluster = quorate::DevCluster::start_temporary().await?;
//! # let endpoints = cluster.endpoints();
//! // Such as ["127.0.0.1:7401", "127.0.0.1:7402"], where `quorate dev` listens.
//! let client = Client::connect(endpoints).await?;
//!
//! client.put("kv", "greeting", "hello").policy(Policy::EACH_QUORUM).await?;
//! let row = client.get("kv", "greeting").await?.expect("it was just written");
//! assert_eq!(row.value[0].as_str(), Some("hello"));
//!
//! let mut rows = client.read("kv").matching(column("key").starts_with("gr")).rows();
//! while let Some(row) = rows.next().await {
//!     println!("{:?}", row?.key);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! - [`Table`] has the same calls over `serde` structs.
//! - [`Client::patch`], [`Client::update`] and [`Client::transaction`] change serializable relations
//!   atomically.
//! - [`Client::watch`] follows changes, and [`Client::lock`] takes a lock.
//! - [`ErrorKind`] tells a write that was not applied from one whose outcome is unknown.
//!
//! # Retries
//!
//! When its home fails, the client moves to another of its endpoints. It sends a request again only
//! if that can't apply it twice: a read, a write that is known not to have been applied, or a
//! request on a serializable relation, which carries an id. Any other write whose answer is lost
//! fails as [`ErrorKind::Unknown`]. A write whose future is dropped may take effect too.

#![warn(missing_docs)]

mod admin;
mod alter;
mod catalog;
mod client;
mod column;
mod delete;
mod error;
mod explain;
mod layout;
mod lock;
mod mirror;
mod patch;
mod policy;
mod predicate;
mod read;
mod relation;
mod request_id;
mod row;
mod scan;
mod server;
mod snapshot;
mod status;
mod tokens;
mod trace;
mod transaction;
mod transport;
mod typed;
mod update;
mod value;
mod watch;
mod write;

pub use admin::{CopyState, Location, NodeAction, RepairProgress, RowCopy};
pub use alter::{Alteration, Altered};
pub use catalog::CatalogChange;
pub use client::{Client, ClientBuilder};
pub use column::{Column, ColumnType};
pub use delete::{DeleteWhere, Deleted};
pub use error::{CopyCount, Error, ErrorKind, Reason, Result};
pub use explain::{Anomaly, Cost, Explanation, Finding, Remedy};
pub use layout::{Holding, LayoutChange, LayoutPlan, LayoutStatus, Move, MoveStep, PolicyNeed};
pub use lock::{Lock, Locking};
pub use mirror::Mirror;
pub use patch::{Patch, Patching};
pub use policy::Policy;
pub use predicate::{ColumnRef, Predicate, column};
pub use read::{Get, Page, PageToken, Read};
pub use relation::{Guarantee, Relation, RelationSpec};
pub use request_id::new_request_id;
pub use row::{Mutation, Row, Timestamp};
pub use scan::Scan;
pub use server::{ServerState, ServerStatus};
pub use snapshot::{Snapshot, SnapshotPage};
pub use status::{DataCentreStatus, LinkStatus, NodeState, NodeStatus, RelationStatus, Status};
pub use tokens::{CreatedToken, RightsChange, Token};
pub use trace::{Trace, TraceReply};
pub use transaction::{Committed, Condition, Operation, Transaction};
pub use typed::{PutIf, Stamped, Table};
pub use update::Update;
pub use value::{IntoValues, Value};
pub use watch::{Event, Events, Watch};
pub use write::{Write, Written};

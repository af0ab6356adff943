//! One server: the machine CM2 of Schewe, Prinz and Börger, with durability and healing.
//!
//! The paper's rules keep their names: a `delegate` takes a request, calls
//! `handle_locally` and `forward_to_others`, and `collect`s replies until `sufficient` holds. Every
//! message calls `adjust_clock`.
//!
//! A [`Server`] only puts parts together. Each owns its state, and holds only parts that come before
//! it in the server's list of fields.
//!
//! Peers, nodes and the wall clock are reached only through [`Peers`], [`Node`] and [`Time`], and
//! all other time is tokio's, so the simulator runs this code unchanged. It relies on no order and
//! no delivery of messages. It leaves out serializable relations and changes to the catalog, which
//! [`Consensus`] adds.
//!
//! [`Node`]: quorate_storage::Node

mod budget;
mod by_server;
mod catalog;
mod clock;
mod delegate;
mod dispatch;
mod extensions;
mod headroom;
mod heal;
mod heartbeat;
mod incarnations;
mod inspect;
pub mod ledger;
mod links;
mod local;
mod membership;
pub mod message;
mod pending;
mod replicas;
mod server;
mod settings;
mod signal;
mod tasks;
mod throttle;
mod trace_id;
mod watch;
mod watchdog;

pub use budget::{Budget, Permit};
pub use by_server::ByServer;
pub use catalog::CatalogCopy;
pub use clock::{Clock, Time};
pub use delegate::{Delegates, OpenReads, Read, RowSource, Traced, Write, Written, plan_page};
pub use extensions::{Consensus, Host};
pub use headroom::Headroom;
pub use heal::{AntiEntropy, HealedRows, Moved, Moves, Rebuilds, Repair};
pub use heartbeat::Heartbeat;
pub use incarnations::Incarnations;
pub use inspect::{CopyHolds, RelationHealth, ServerSurvey, Survey};
pub use links::{Links, Peers};
pub use local::{Disks, LocalNodes};
pub use membership::Membership;
pub use quorate_storage::Table;
pub use replicas::Replicas;
pub use server::{Parts, Server, Start};
pub use settings::Settings;
pub use signal::{Changes, Signal};
pub use tasks::Tasks;
pub use throttle::Throttle;
pub use trace_id::TraceId;
pub use watch::{BOOKMARK_INTERVAL, Batch, Since, Watch, Watcher};
pub use watchdog::Watchdog;

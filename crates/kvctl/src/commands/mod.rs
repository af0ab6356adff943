//! A file for each command.

pub mod alter;
pub mod backup;
pub mod bench;
pub mod check;
pub mod completions;
pub mod delete;
pub mod explain;
pub mod export;
pub mod import;
pub mod layout;
pub mod locate;
pub mod lock;
pub mod node;
pub mod read;
pub mod relation;
pub mod repair;
pub mod restore;
pub mod server;
pub mod status;
pub mod token;
pub mod txn;
pub mod update;
pub mod verify;
pub mod wait;
pub mod watch;
pub mod write;

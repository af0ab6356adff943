//! The real binary, against a cluster in this process.

mod alter;
mod backup;
mod consistency;
mod files;
mod harness;
mod import;
mod operate;
mod queries;
mod restore;
mod rows;
mod stdout;
mod transactions;
mod types;
mod update;
mod warnings;
mod watch;

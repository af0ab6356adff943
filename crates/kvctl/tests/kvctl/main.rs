//! The real binary, against a cluster in this process.

mod backup;
mod consistency;
mod harness;
mod import;
mod operate;
mod restore;
mod rows;
mod stdout;
mod transactions;
mod warnings;

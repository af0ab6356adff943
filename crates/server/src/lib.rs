//! The Quorate server. Use it through the `quorate` program.
//!
//! The library exists for the project's own tests and examples, and has no stable API.

mod checked_file;
mod cli;
mod config;
mod consensus;
mod descriptors;
mod dev;
mod directory;
mod error;
mod formation;
mod grpc;
mod http;
mod huge_pages;
mod init;
mod lifecycle;
mod listen;
mod log;
mod metrics;
mod peer;
mod recover;
mod seat;
mod secret;
mod service;
mod stores;
mod tls;

pub use cli::main;
pub use dev::DevCluster;
pub use error::Error;

fn random() -> u64 {
    getrandom::u64().expect("the system has a source of randomness")
}

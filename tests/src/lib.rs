//! A harness for clusters of real `quorate serve` processes, and for the faults that befall them.
//!
//! Start at [`Cluster::builder`]. Everything panics when it can't do what was asked, and a test
//! that panics prints its servers' logs. It needs Linux.

mod builder;
mod cluster;
pub mod engine_model;
mod files;
mod machine;
mod port;
mod process;
mod program;
mod proxy;
mod server;
mod shim;
mod tmpfs;
mod wait;

pub use builder::Builder;
pub use cluster::Cluster;
pub use files::{copy_directory, files_under, flip_bit, used_bytes};
pub use machine::{raise_file_limit, use_two_cores, with_file_limit};
pub use port::Port;
pub use process::{DiskTraffic, Process, cpu_time_of, disk_traffic_of};
pub use program::{Output, Run, built, kvctl, program, quorate};
pub use proxy::Proxy;
pub use server::Server;
pub use shim::{DiskFault, Shim, StepFault};
pub use tmpfs::Tmpfs;
pub use wait::{PATIENCE, eventually, wait_until};

//! Real servers on real disks, under faults.

mod bad_input;
mod catalog;
mod clocks;
mod descriptors;
mod disks;
mod formats;
mod healing;
mod identity;
mod lifecycle;
mod load;
mod logs;
mod monitoring;
mod network;
mod policies;
mod purge;
mod reads;
mod rebuild;
mod restore;
mod rolling;
mod secured;
mod support;
mod tls;
mod tokens;
mod transactions;
mod verify;

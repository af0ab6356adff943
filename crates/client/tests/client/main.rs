mod cluster;
mod failover;
mod mock;
mod requests;
mod retry;
mod types;

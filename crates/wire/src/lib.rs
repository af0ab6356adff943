//! The generated gRPC code, and checked conversions between it and the model.

mod failure;
mod relation;
mod request;
mod value;
mod watch;

pub use failure::{failure_from_status, status_from_failure};
pub use relation::decode_guarantee;
pub use request::{
    Shown, decode_key, decode_mutation, decode_plan, decode_policy, decode_predicate, decode_query,
    decode_update, encode_row,
};

/// The public API.
pub mod v1 {
    tonic::include_proto!("quorate.v1");

    pub use crate::watch::WatchResponse;

    /// The encoded `FileDescriptorSet`, for reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/public.bin"));
}

/// The protocol between data centres.
pub mod peer {
    tonic::include_proto!("quorate.peer.v1");

    /// The encoded `FileDescriptorSet`.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/peer.bin"));
}

/// The metadata that carries a call's trace id, in hexadecimal.
pub const TRACE_ID_HEADER: &str = "quorate-trace-id";

/// The HTTP/2 window of each stream. The default of 1 MiB would cap a 100 ms link near 10 MiB/s.
pub const STREAM_WINDOW_BYTES: u32 = 8 << 20;
/// The HTTP/2 window of a connection. It exceeds a stream's, so one stalled stream starves no other.
pub const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;

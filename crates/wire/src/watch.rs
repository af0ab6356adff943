//! A watch's message, with its events left encoded.

use prost::Message;
use prost::bytes::Bytes;

use crate::v1::{Event, Relation};

/// On the wire it is the `WatchResponse` of the proto file. A server encodes an event once for all its
/// watchers, and a client decodes each only as it is taken.
#[derive(Clone, PartialEq, Message)]
pub struct WatchResponse {
    #[prost(message, optional, tag = "1")]
    pub relation: Option<Relation>,
    /// Each is an [`Event`].
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub events: Vec<Bytes>,
    #[prost(string, tag = "3")]
    pub cursor: String,
}

impl Event {
    pub fn from_encoded(encoded: &[u8]) -> Option<Self> {
        Self::decode(encoded).ok()
    }
}

//! A watch's cursor as a client has it: a version, a [`Cursor`] in postcard and a checksum, in base64.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use quorate_model::{Failure, Micros, RelationId};
use quorate_storage::{decode, encode};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::formation::ClusterId;

const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Cursor {
    pub cluster: ClusterId,
    pub relation: RelationId,
    /// A hash of which keys are watched.
    pub keys: u64,
    pub given: Micros,
    pub position: Bytes,
}

impl Cursor {
    pub fn to_text(&self) -> String {
        let body = encode(&(VERSION, self));
        BASE64.encode([&body[..], &xxh3_64(&body).to_be_bytes()].concat())
    }

    pub fn from_text(text: &str) -> Result<Self, Failure> {
        let bytes = BASE64.decode(text.trim()).unwrap_or_default();
        let sound = bytes
            .split_last_chunk()
            .filter(|(body, sum)| xxh3_64(body) == u64::from_be_bytes(**sum));
        match sound.and_then(|(body, _)| decode(body).ok()) {
            Some((VERSION, cursor)) => Ok(cursor),
            _ => Err(Failure::gap(
                "the cursor is garbled, or was not passed back exactly as it came",
            )),
        }
    }
}

/// Refuses to go on from a bookmark of some age.
pub(super) fn check_age(age: Duration, history: Duration) -> Result<(), Failure> {
    if age <= history {
        return Ok(());
    }
    let [age, history] = [age, history].map(|span| span.as_secs());
    Err(Failure::gap(format_args!(
        "the last bookmark is {age} s old, and the history is kept for {history} s"
    )))
}

//! A watch's cursor as a client has it: a version, a [`Cursor`] in postcard and a checksum, in base64.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use quorate_model::{Failure, Micros, RelationId, token};
use quorate_storage::{decode, encode};
use serde::{Deserialize, Serialize};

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
        BASE64.encode(token::with_checksum(encode(&(VERSION, self)).into()))
    }

    pub fn from_text(text: &str) -> Result<Self, Failure> {
        let bytes = BASE64.decode(text.trim()).unwrap_or_default();
        match token::checked(&bytes).and_then(|body| decode(body).ok()) {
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

//! Page tokens. A token holds only a position, so it works at any home and after any restart.
//!
//! It is a version byte, the relation's id, the last key covered, and a checksum.

use bytes::{BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Failure, Key, RelationId};

const VERSION: u8 = 1;

pub fn encode(relation: RelationId, last: &[u8]) -> Bytes {
    let mut token = vec![VERSION];
    token.put_u32(relation.0);
    token.put_slice(last);
    token.put_u64(xxh3_64(&token));
    token.into()
}

/// The key after which the read goes on. An empty token starts at the beginning.
pub fn decode(relation: RelationId, token: &[u8]) -> Result<Option<Key>, Failure> {
    if token.is_empty() {
        return Ok(None);
    }
    let sound =
        token.split_last_chunk().filter(|(body, sum)| xxh3_64(body) == u64::from_be_bytes(**sum));
    match sound.and_then(|(body, _)| body.strip_prefix(&[VERSION])?.split_first_chunk()) {
        Some((id, last)) if u32::from_be_bytes(*id) == relation.0 => {
            Ok(Some(Key::copy_from_slice(last)))
        }
        Some(_) => Err(Failure::bad_input(
            "the page token belongs to another relation; start the read again",
        )),
        None => {
            Err(Failure::bad_input("the page token is malformed; pass it back exactly as it came"))
        }
    }
}

//! Page tokens. A token holds only a position, so it works at any home and after any restart.
//!
//! It is a byte for its kind, the relation's id, the last key covered, and a checksum.

use bytes::{BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Failure, Key, Order, RelationId};

fn kind(order: Order) -> u8 {
    match order {
        Order::Ascending => 1,
        Order::Descending => 2,
    }
}

pub fn encode(relation: RelationId, order: Order, last: &[u8]) -> Bytes {
    let mut token = vec![kind(order)];
    token.put_u32(relation.0);
    token.put_slice(last);
    with_checksum(token).into()
}

/// For anything that a client must pass back as it came.
pub fn with_checksum(mut body: Vec<u8>) -> Vec<u8> {
    body.put_u64(xxh3_64(&body));
    body
}

/// What stands before the checksum, if that holds.
pub fn checked(token: &[u8]) -> Option<&[u8]> {
    let (body, sum) = token.split_last_chunk()?;
    (xxh3_64(body) == u64::from_be_bytes(*sum)).then_some(body)
}

/// The key after which the read goes on. An empty token starts at the beginning.
pub fn decode(relation: RelationId, order: Order, token: &[u8]) -> Result<Option<Key>, Failure> {
    if token.is_empty() {
        return Ok(None);
    }
    match checked(token).and_then(|body| body.split_first_chunk::<5>()) {
        Some(([own, id @ ..], last)) if u32::from_be_bytes(*id) == relation.0 => {
            match *own == kind(order) {
                true => Ok(Some(Key::copy_from_slice(last))),
                false => Err(Failure::bad_input(
                    "the page token belongs to a read in the other direction; start the read again",
                )),
            }
        }
        Some(_) => Err(Failure::bad_input(
            "the page token belongs to another relation; start the read again",
        )),
        None => {
            Err(Failure::bad_input("the page token is malformed; pass it back exactly as it came"))
        }
    }
}

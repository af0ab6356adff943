//! Where a node keeps what, in its engine. This is a stored format.
//!
//! | Key | Value |
//! |---|---|
//! | `01` | the node's [`Identity`](super::state::Identity) |
//! | `02`, relation, shard | the shard's [`ShardState`](super::state::ShardState) |
//! | `03`, relation, shard, key | the record |
//! | `04` | the node's [`Position`](super::Position) in the log |
//! | `05`, relation, shard, key | a record of [`RECEIPTS`] |
//! | `06`, relation, shard | the [`Split`](super::Split) that the shard is in |
//! | `07`, commit | what that commit added to the [change history](super::changes) |
//! | `08`, `09` | that history's leases, and its size |
//! | `0a`, half, number | an entry of the [digests'](super::digests) log |
//!
//! The relation takes 4 big-endian bytes, and the shard 2.

use bytes::Bytes;
use quorate_model::key::prefix_end;
use quorate_model::{Entry, KeyRange, Order, Record, RelationId, ShardId};
use smallvec::SmallVec;

use super::RECEIPTS;
use crate::engine::GROUP_PREFIX_BYTES;
use crate::{StoreError, View};

pub(super) const IDENTITY: &[u8] = &[1];
pub(super) const SHARD_STATES: u8 = 2;
pub(super) const RECORDS: u8 = 3;
pub(super) const POSITION: &[u8] = &[4];
const RECEIPT_RECORDS: u8 = 5;
pub(super) const SPLITS: u8 = 6;
pub(super) const CHANGES: u8 = 7;
pub(super) const LEASES: &[u8] = &[8];
pub(super) const CHANGE_BYTES: &[u8] = &[9];
pub const DIGEST_LOG: u8 = 10;
/// To the engine, the rows of one shard are a group.
pub(super) const PREFIX_BYTES: usize = GROUP_PREFIX_BYTES;

pub(super) fn prefix(table: u8, shard: ShardId) -> [u8; PREFIX_BYTES] {
    let ([a, b, c, d], [e, f]) = (shard.relation.0.to_be_bytes(), shard.index.to_be_bytes());
    [table, a, b, c, d, e, f]
}

fn records_prefix(shard: ShardId) -> [u8; PREFIX_BYTES] {
    prefix(if shard.relation == RECEIPTS { RECEIPT_RECORDS } else { RECORDS }, shard)
}

pub(super) fn shard_of(stored: &[u8]) -> Result<ShardId, StoreError> {
    let [_, a, b, c, d, e, f] =
        *stored.first_chunk().ok_or_else(|| StoreError::Damaged("a key is too short".into()))?;
    Ok(ShardId {
        relation: RelationId(u32::from_be_bytes([a, b, c, d])),
        index: u16::from_be_bytes([e, f]),
    })
}

/// A row's key in the engine.
pub fn stored(shard: ShardId, key: &[u8]) -> Bytes {
    [&records_prefix(shard), key].concat().into()
}

/// The same as [`stored`], without an allocation for the usual key.
pub(super) fn lookup(shard: ShardId, key: &[u8]) -> SmallVec<[u8; 96]> {
    let mut stored = SmallVec::from_slice(&records_prefix(shard));
    stored.extend_from_slice(key);
    stored
}

pub(super) fn stored_range(shard: ShardId, range: &KeyRange) -> KeyRange {
    let end = range.end.as_ref().map(|end| stored(shard, end));
    KeyRange {
        start: stored(shard, &range.start),
        end: end.or_else(|| prefix_end(&records_prefix(shard))),
    }
}

pub(super) fn of_relation(relation: RelationId) -> KeyRange {
    KeyRange::prefixed(&prefix(RECORDS, ShardId { relation, index: 0 })[..5])
}

fn record(bytes: Bytes) -> Result<Record, StoreError> {
    Record::try_from(bytes).map_err(|why| StoreError::Damaged(why.into()))
}

pub(super) fn get(view: &dyn View, stored: &[u8]) -> Result<Option<Record>, StoreError> {
    view.get(stored)?.map(record).transpose()
}

pub(super) fn get_each<'a>(
    view: &'a dyn View,
    stored: &'a [Bytes],
) -> impl Iterator<Item = Result<Option<Record>, StoreError>> {
    view.get_each(stored).map(|found| found?.map(record).transpose())
}

/// The records in a range of stored keys, under their stored keys.
pub(super) fn records(
    view: &dyn View,
    range: &KeyRange,
) -> impl Iterator<Item = Result<(Bytes, Record), StoreError>> + use<> {
    view.range(range).map(|pair| pair.and_then(|(key, bytes)| Ok((key, record(bytes)?))))
}

/// The records of one shard in a range of keys, as they are on a disk.
pub fn entries(
    view: &dyn View,
    shard: ShardId,
    range: &KeyRange,
) -> impl Iterator<Item = Result<Entry, StoreError>> + use<> {
    scan(view, shard, range, Order::Ascending)
}

pub(super) fn scan(
    view: &dyn View,
    shard: ShardId,
    range: &KeyRange,
    order: Order,
) -> impl Iterator<Item = Result<Entry, StoreError>> + use<> {
    view.scan(&stored_range(shard, range), order).map(|pair| {
        let (mut key, bytes) = pair?;
        bytes::Buf::advance(&mut key, PREFIX_BYTES);
        Ok(Entry { key, record: record(bytes)? })
    })
}

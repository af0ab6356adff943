//! The latest events in their public encoding, so that watchers of the same rows encode each only once.

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use quorate_model::limits::KIB;
use quorate_model::{Entry, Failure, Relation, RelationId};
use quorate_wire::{encode_row, v1};

/// There is a slot for so much of the memory budget, of which they then take a 28th at most.
const BUDGET_PER_SLOT: usize = 16 * KIB;
/// A larger event is not kept. It costs more to send than to encode.
const LARGEST_BYTES: usize = KIB / 2;

/// The relation with its schema's version, and a hash of the key and the record.
type Name = (RelationId, u32, u128);

/// Each event has one slot that it may take, from whichever was there.
pub(super) struct EncodedEvents {
    /// Empty until it is used.
    slots: Mutex<Vec<Option<(Name, Bytes)>>>,
    count: usize,
}

impl EncodedEvents {
    pub fn new(memory_bytes: usize) -> Self {
        Self { slots: Mutex::default(), count: memory_bytes.div_ceil(BUDGET_PER_SLOT) }
    }

    pub fn share(&self, relation: &Relation, entry: &Entry) -> Result<Bytes, Failure> {
        if entry.size() > LARGEST_BYTES {
            return encode(relation, entry);
        }
        let name = (relation.id, relation.schema.version, entry.record.digest(&entry.key));
        let slot = name.2 as usize % self.count;
        if let Some(Some((_, encoded))) =
            self.slots.lock().get(slot).map(|own| own.as_ref().filter(|own| own.0 == name))
        {
            return Ok(encoded.clone());
        }
        let encoded = encode(relation, entry)?;
        if encoded.len() <= LARGEST_BYTES {
            let mut slots = self.slots.lock();
            slots.resize(self.count, None);
            slots[slot] = Some((name, encoded.clone()));
        }
        Ok(encoded)
    }

    pub fn clear(&self) {
        *self.slots.lock() = Vec::new();
    }
}

pub(super) fn encode(relation: &Relation, entry: &Entry) -> Result<Bytes, Failure> {
    let event = if entry.record.is_tombstone() {
        let key = relation.schema.decode_key(&entry.key)?.into_iter().map(Into::into).collect();
        let row = v1::Row { key, timestamp: entry.record.stamp().0, ..Default::default() };
        v1::Event { row: Some(row), deleted: true }
    } else {
        v1::Event { row: Some(encode_row(relation, entry)?), deleted: false }
    };
    Ok(event.encode_to_vec().into())
}

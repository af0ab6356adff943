//! Rows, and the changes that are made to them.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use quorate_model as model;
use quorate_wire::v1::{self, mutation::Expiry};
use serde::Serialize;

use crate::typed::Fields;
use crate::{IntoValues, Relation, Result, Value, value};

/// The stamp of a write. Of two versions of a row, the one with the greater stamp wins.
///
/// It prints as 20 digits, so that the text sorts as the stamps do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub(crate) u64);

impl Timestamp {
    /// What the stamping data centre's clock read.
    pub fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(model::Timestamp(self.0).time().0)
    }
}

impl From<u64> for Timestamp {
    fn from(bits: u64) -> Self {
        Self(bits)
    }
}

impl From<Timestamp> for u64 {
    fn from(stamp: Timestamp) -> Self {
        stamp.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}", self.0)
    }
}

/// On the wire, zero stands for no time.
pub(crate) fn from_micros(micros: u64) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_micros(micros)).filter(|_| micros != 0)
}

pub(crate) fn to_micros(time: SystemTime) -> u64 {
    model::Micros(0).plus(time.duration_since(UNIX_EPOCH).unwrap_or_default()).0.max(1)
}

/// One version of a row.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// The key columns, in the relation's order.
    pub key: Vec<Value>,
    /// The value columns, in the relation's order, or those that a read [selects](crate::Read::select).
    pub value: Vec<Value>,
    /// The stamp of the write that made it.
    pub timestamp: Timestamp,
    /// When it expires, if it does.
    pub expires_at: Option<SystemTime>,
}

impl Row {
    pub(crate) fn from_wire(row: v1::Row) -> Self {
        Self {
            key: value::from_wire(row.key),
            value: value::from_wire(row.value),
            timestamp: Timestamp(row.timestamp),
            expires_at: from_micros(row.expires_at_us),
        }
    }
}

/// Replaces or deletes one row.
#[derive(Clone, Debug)]
pub struct Mutation {
    pub(crate) wire: v1::Mutation,
    /// The columns by name, which only the relation's description can put in order.
    fields: Option<Box<Result<Fields>>>,
}

impl Mutation {
    /// Replaces the whole row at `key`.
    pub fn put(key: impl IntoValues, value: impl IntoValues) -> Self {
        let (key, value) = (value::to_wire(key), value::to_wire(value));
        Self { wire: v1::Mutation { key, value, ..Default::default() }, fields: None }
    }

    /// Replaces a row with `record`, which has a field for each column. See [`Table`](crate::Table).
    pub fn put_record(record: &impl Serialize) -> Self {
        Self { wire: v1::Mutation::default(), fields: Some(Box::new(Fields::of(record))) }
    }

    /// Deletes the row at `key`, if there is one.
    pub fn delete(key: impl IntoValues) -> Self {
        let key = value::to_wire(key);
        Self { wire: v1::Mutation { key, delete: true, ..Default::default() }, fields: None }
    }

    /// The row expires this long after the write: from 1 ms to 100 years.
    #[must_use]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.wire.expiry = Some(expiry_after(ttl));
        self
    }

    /// The row expires at this time.
    #[must_use]
    pub fn expires_at(mut self, time: SystemTime) -> Self {
        self.wire.expiry = Some(Expiry::ExpiresAtUs(to_micros(time)));
        self
    }

    pub(crate) fn or_expiry(mut self, expiry: Option<Expiry>) -> Self {
        if !self.wire.delete {
            self.wire.expiry = self.wire.expiry.or(expiry);
        }
        self
    }

    pub(crate) fn is_by_name(&self) -> bool {
        self.fields.is_some()
    }

    pub(crate) fn into_wire(self, relation: &Relation) -> Result<v1::Mutation> {
        let Some(fields) = self.fields else { return Ok(self.wire) };
        let (key, value) = (*fields)?.arrange(relation, &[])?;
        Ok(v1::Mutation { key: value::to_wire(key), value: value::to_wire(value), ..self.wire })
    }
}

pub(crate) fn expiry_after(ttl: Duration) -> Expiry {
    Expiry::TtlMs(ttl.as_millis().try_into().unwrap_or(i64::MAX))
}

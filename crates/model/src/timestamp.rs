//! Timestamps, and the wall-clock time that they are made from.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Microseconds since the Unix epoch.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Micros(pub u64);

impl Micros {
    #[must_use]
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)))
    }

    #[must_use]
    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)))
    }

    /// How far this lies after `earlier`, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// Tells one server's stamps from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StampId(pub u8);

/// A hybrid clock reading in the upper 56 bits, and a [`StampId`] in the lower 8.
///
/// The logical part of the clock is folded into the microseconds: two stamps in one microsecond
/// borrow the next.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Below every stamp: the paper's minus infinity.
    pub const ZERO: Self = Self(0);

    pub fn new(time: Micros, id: StampId) -> Self {
        Self(time.0.min(u64::MAX >> 8) << 8 | u64::from(id.0))
    }

    /// The greatest stamp that any server can make at `time`.
    pub fn last_at(time: Micros) -> Self {
        Self::new(time, StampId(u8::MAX))
    }

    pub fn time(self) -> Micros {
        Micros(self.0 >> 8)
    }

    pub fn stamp_id(self) -> StampId {
        StampId(self.0 as u8)
    }
}

//! Reading a node's rows again and again, slowly, to see that they are still what was written.
//!
//! The engine's checksums cover its files. This covers the engine: a row that has gone with no sign
//! would otherwise stay in the digests, and the copies would seem to agree.

use bytes::Bytes;
use quorate_model::KeyRange;
use quorate_model::key::prefix_end;
use quorate_model::limits::MIB;

use super::digests::Chunk;
use super::keys::RECORDS;
use super::state::{Shared, Stop};
use crate::engine::{SCRUB_BYTES, SCRUB_REST_FACTOR};
use crate::{StoreError, TICK};

const TICK_BYTES: u64 = SCRUB_BYTES as u64 * TICK.as_millis() as u64 / 1000;
const SHORTEST_REST_TICKS: u64 = 30;
/// After a start it reads this much without a rest, which is all of a small node.
const HEAD_START_BYTES: u64 = 32 * MIB as u64;

pub(super) struct Audit {
    /// Where the pass goes on.
    next: Bytes,
    pass_ticks: u64,
    rest_ticks: u64,
    head_start_bytes: u64,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            next: Bytes::from_static(&[RECORDS]),
            pass_ticks: 0,
            rest_ticks: 0,
            head_start_bytes: HEAD_START_BYTES,
        }
    }
}

impl Audit {
    pub fn tick(&mut self, shared: &Shared) -> Result<(), Stop> {
        self.rest_ticks = self.rest_ticks.saturating_sub(1);
        if self.rest_ticks == 0 { self.step(shared) } else { Ok(()) }
    }

    /// Says whether it had any of its head start left.
    pub fn hurry(&mut self, shared: &Shared) -> Result<bool, Stop> {
        if self.head_start_bytes == 0 {
            return Ok(false);
        }
        self.head_start_bytes = self.head_start_bytes.saturating_sub(TICK_BYTES);
        self.step(shared).map(|()| true)
    }

    fn step(&mut self, shared: &Shared) -> Result<(), Stop> {
        let mut range = KeyRange { start: self.next.clone(), end: prefix_end(&[RECORDS]) };
        let (view, mut expected, edges) = {
            let _between_commits = shared.committing.lock();
            let (view, digests) = (shared.state.read().view()?, shared.digests.lock());
            if !digests.is_built() {
                return Ok(());
            }
            let (mut expected, mut chunks) = (Chunk::default(), digests.starting_in(&range));
            // A purge may have joined the chunk that started here to the one before.
            let first = chunks.clone().next().map(|own| own.start.to_bytes());
            while expected.bytes < TICK_BYTES
                && let Some(chunk) = chunks.next()
            {
                expected.add(*chunk.sum);
            }
            (view, expected, (first, chunks.next().map(|own| own.start.to_bytes())))
        };

        let (Some(first), end) = edges else {
            *self = self.rested();
            return Ok(());
        };
        range = KeyRange { start: first, end: end.clone().or(range.end) };
        let found = Chunk::scan(&*view, &range)?;
        expected.purgeable_at = found.purgeable_at;
        if found != expected {
            let (had, has) = (expected.records, found.records);
            let why = format!("a range with {had} records reads as {has}, or as other ones");
            return Err(StoreError::Incomplete(why).into());
        }

        self.rest_ticks = (found.bytes / TICK_BYTES).max(1);
        self.pass_ticks += self.rest_ticks;
        match end {
            Some(end) => self.next = end,
            None => *self = self.rested(),
        }
        Ok(())
    }

    fn rested(&self) -> Self {
        let rest_ticks = SHORTEST_REST_TICKS.max(self.pass_ticks * u64::from(SCRUB_REST_FACTOR));
        Self { rest_ticks, head_start_bytes: 0, ..Self::default() }
    }
}

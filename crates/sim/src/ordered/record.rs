//! The history of what went through consensus.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use quorate_checker::{History, Limits, Model, Outcome, Request, Verdict};
use quorate_model::{Relation, Timestamp};
use tokio::time::Instant;

use super::counters::Counters;
use crate::world::World;

#[derive(Default)]
pub(crate) struct Record {
    requests: RefCell<Vec<Request>>,
    /// A value is written once, so it has one stamp. Two would mean that a request ran twice.
    stamps: RefCell<BTreeMap<i64, Timestamp>>,
    complaint: RefCell<Option<String>>,
    last_value: Cell<i64>,
    closed: Cell<bool>,
    pub(super) counters: Counters,
}

/// A row, as the checker knows it. A new relation of an old name has none of the old one's rows.
pub(super) fn name(relation: &Relation, key: i64) -> String {
    format!("#{}/{key}", relation.id.0)
}

pub(super) fn micros(world: &World, moment: Instant) -> u64 {
    (moment - world.began).as_micros() as u64
}

impl Record {
    pub(super) fn fresh_value(&self) -> i64 {
        self.last_value.replace(self.last_value.get() + 1) + 1
    }

    pub(super) fn add(&self, world: &World, request: Request) {
        let line = format!("{request:?}");
        world.network.note(line.as_bytes());
        tracing::info!("{line}");
        if !self.closed.get() {
            self.requests.borrow_mut().push(request);
        }
    }

    pub(super) fn saw_stamp(&self, value: i64, stamp: Timestamp) {
        let first = *self.stamps.borrow_mut().entry(value).or_insert(stamp);
        if first != stamp {
            self.complain(format!("{value} was written at {first:?}, and again at {stamp:?}"));
        }
    }

    pub(super) fn complain(&self, why: String) {
        self.complaint.borrow_mut().get_or_insert(why);
    }

    /// What follows can't be held against what came before. The log that is left may be a deposed
    /// leader's, which stamped its own copy of a request that was sent twice.
    pub(super) fn close(&self) {
        self.closed.set(true);
        self.stamps.borrow_mut().clear();
    }

    /// The values that requests which began after a moment are known to have written to some keys.
    pub fn written_since(
        &self,
        world: &World,
        relation: &Relation,
        keys: Range<i64>,
        since: Instant,
    ) -> Vec<i64> {
        let (names, requests) =
            (keys.map(|key| name(relation, key)).collect::<BTreeSet<_>>(), self.requests.borrow());
        let later = requests
            .iter()
            .filter(|own| own.outcome == Outcome::Ok && own.call > micros(world, since));
        let written = later.flat_map(|own| &own.write).filter(|(key, _)| names.contains(*key));
        written.filter_map(|(_, value)| value.to_string().parse().ok()).collect()
    }

    /// The requests that were answered.
    pub fn answered(&self) -> usize {
        self.requests.borrow().iter().filter(|request| request.outcome == Outcome::Ok).count()
    }

    pub fn judge(&self) -> Result<(), String> {
        self.complaint.borrow().clone().map_or(Ok(()), Err)?;
        self.counters.judge()?;
        let history = History::from_requests(self.requests.borrow().clone());
        let history = history.map_err(|why| why.to_string())?;
        let report = quorate_checker::check(&history, Model::Strict, Limits::default());
        if matches!(report.verdict, Verdict::Holds) { Ok(()) } else { Err(report.to_string()) }
    }
}

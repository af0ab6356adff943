//! Recognises the well-known shapes of a witness, and tells them.
//!
//! This only chooses words: the verdict is settled before anything here runs.

use std::fmt;

use serde::Serialize;

use crate::words::{self, cell, who};
use crate::{Entry, History, Model, Outcome, Value, Violation};

/// No named shape has more requests, or more reads, than this.
const MAX_SHAPE: usize = 12;

/// The kind of a violation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Anomaly {
    /// A request missed a write that had finished before it began.
    StaleRead,
    /// A read saw a write, and a later read saw what was there before it.
    NewThenOld,
    /// Two readers saw two writes in opposite orders.
    IndependentReads,
    /// Part of an atomic write was seen without the rest.
    TornBulkWrite,
    /// A read saw a write that was reported as not applied.
    RefusedWriteSeen,
    /// A read saw a value that no request wrote.
    UnwrittenValue,
    /// A read saw a value before it was written.
    FutureRead,
    /// Two requests both replaced the same value.
    LostUpdate,
    /// None of the shapes above.
    Other,
}

impl fmt::Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Anomaly::StaleRead => "stale read",
            Anomaly::NewThenOld => "new then old",
            Anomaly::IndependentReads => "independent reads that disagree",
            Anomaly::TornBulkWrite => "torn bulk write",
            Anomaly::RefusedWriteSeen => "a refused write was seen",
            Anomaly::UnwrittenValue => "a value nobody wrote",
            Anomaly::FutureRead => "a read from the future",
            Anomaly::LostUpdate => "lost update",
            Anomaly::Other => "no serial order",
        })
    }
}

pub fn explain(
    history: &History,
    model: Model,
    mut witness: Vec<Entry>,
    culprit: Option<Entry>,
) -> Violation {
    let mut named = None;
    if witness.len() <= MAX_SHAPE && reads(&witness).count() <= MAX_SHAPE {
        add_refused_writes(history, &mut witness);
        named = Shape { model, witness: &witness }.recognise();
    }
    let named = named.or_else(|| all_sources_ruled_out(&witness, &culprit?));
    let (anomaly, explanation) = named.unwrap_or_else(|| {
        let requests = words::count(witness.len(), "request");
        (Anomaly::Other, format!("No order of the {requests} below {}.", words::demand(model)))
    });
    witness.sort_by_key(|entry| (entry.request.call, entry.line));
    Violation { anomaly, explanation, witness }
}

fn all_sources_ruled_out(witness: &[Entry], culprit: &Entry) -> Told {
    let read = reads(std::slice::from_ref(culprit)).next()?;
    let sources = witness.iter().filter(|entry| read.is_written_by(entry)).count();
    let sentence = format!(
        "By what the clients had seen, none of the {} of {} could be current when {read}: \
         each had been overwritten, or was yet to come.",
        words::count(sources, "write"),
        read.cell(),
    );
    Some((Anomaly::StaleRead, sentence))
}

/// The search never sees refused writes, but one may be where an unexplained value came from.
fn add_refused_writes(history: &History, witness: &mut Vec<Entry>) {
    for read in reads(&witness.clone()).filter(|read| !read.value.is_null()) {
        if !witness.iter().any(|entry| read.is_written_by(entry))
            && let Some(refused) = (history.entries().iter())
                .find(|e| e.request.outcome == Outcome::NotApplied && read.is_written_by(e))
            && !witness.contains(refused)
        {
            witness.push(refused.clone());
        }
    }
}

#[derive(Clone, Copy)]
struct Read<'w> {
    by: &'w Entry,
    key: &'w str,
    value: &'w Value,
}

impl Read<'_> {
    fn is_written_by(&self, entry: &Entry) -> bool {
        entry.request.write.get(self.key) == Some(self.value)
    }

    fn cell(&self) -> String {
        cell(self.key, self.value)
    }
}

impl fmt::Display for Read<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} read {}", who(self.by), self.cell())
    }
}

fn reads(witness: &[Entry]) -> impl Iterator<Item = Read<'_>> + Clone {
    (witness.iter())
        .flat_map(|by| by.request.read.iter().map(move |(key, value)| Read { by, key, value }))
}

/// A read that saw a write, and one no earlier that saw what came before that write.
struct Regress<'w> {
    write: &'w Entry,
    saw: Read<'w>,
    missed: Read<'w>,
}

struct Shape<'w> {
    model: Model,
    witness: &'w [Entry],
}

type Told = Option<(Anomaly, String)>;

impl<'w> Shape<'w> {
    fn recognise(&self) -> Told {
        let (anomaly, mut sentence) = (self.sourceless_read())
            .or_else(|| self.lost_update())
            .or_else(|| self.stale_read())
            .or_else(|| self.stale_compare())
            .or_else(|| self.new_then_old())
            .or_else(|| self.independent_reads())?;
        sentence[..1].make_ascii_uppercase();
        Some((anomaly, sentence))
    }

    fn precedes(&self, a: &Entry, b: &Entry) -> bool {
        (self.model != Model::View || a.request.client == b.request.client)
            && a.request.outcome == Outcome::Ok
            && a.request.returned.is_some_and(|returned| returned < b.request.call)
    }

    fn sources(&self, read: Read<'w>) -> impl Iterator<Item = &'w Entry> {
        self.witness.iter().filter(move |entry| read.is_written_by(entry))
    }

    /// Whether `a` precedes `b`, or `b` or something before it read what only `a` wrote.
    fn leads_to(&self, a: &Entry, b: &Entry) -> bool {
        self.precedes(a, b)
            || reads(self.witness).any(|read| {
                (read.by.line == b.line || self.precedes(read.by, b))
                    && !read.value.is_null()
                    && self.sources(read).map(|source| source.line).eq([a.line])
            })
    }

    /// Whether what the read saw can only be older than what `write` put in that key.
    fn misses(&self, read: Read<'w>, write: &Entry) -> bool {
        write.request.write.get(read.key).is_some_and(|value| value != read.value)
            && write.line != read.by.line
            && self.sources(read).all(|s| self.leads_to(s, write) || self.precedes(read.by, s))
    }

    fn sourceless_read(&self) -> Told {
        reads(self.witness).filter(|read| !read.value.is_null()).find_map(|read| {
            let Some(source) = self.sources(read).find(|s| s.line != read.by.line) else {
                let sentence = format!("{read}, which no other request wrote.");
                return Some((Anomaly::UnwrittenValue, sentence));
            };
            let writer = who(source);
            if source.request.outcome == Outcome::NotApplied {
                let sentence =
                    format!("{read}, though {writer} was told that writing it was not applied.");
                return Some((Anomaly::RefusedWriteSeen, sentence));
            }
            self.sources(read).all(|source| self.precedes(read.by, source)).then(|| {
                (Anomaly::FutureRead, format!("{read} before {writer} had begun to write it."))
            })
        })
    }

    fn lost_update(&self) -> Told {
        let updates = reads(self.witness).filter(|read| {
            read.by.request.write.get(read.key).is_some_and(|value| value != read.value)
                && self.sources(*read).count() + usize::from(read.value.is_null()) == 1
        });
        let (a, b) = (updates.clone().flat_map(|a| updates.clone().map(move |b| (a, b))))
            .find(|(a, b)| a.by.line < b.by.line && (a.key, a.value) == (b.key, b.value))?;
        let [first, second] = [a, b].map(|read| words::value(&read.by.request.write[read.key]));
        let sentence = format!(
            "{} and {} both read {} and replaced it, with {first} and {second}. \
             Whichever came second should have seen the other's write.",
            who(a.by),
            who(b.by),
            a.cell(),
        );
        Some((Anomaly::LostUpdate, sentence))
    }

    fn stale_read(&self) -> Told {
        reads(self.witness).find_map(|read| {
            let write =
                self.witness.iter().find(|w| self.precedes(w, read.by) && self.misses(read, w))?;
            let newer = cell(read.key, &write.request.write[read.key]);
            let sentence = format!("{read} after {} had finished writing {newer}.", who(write));
            Some((Anomaly::StaleRead, sentence))
        })
    }

    fn stale_compare(&self) -> Told {
        let [a, b] = self.witness else { return None };
        let (write, compare) = if self.precedes(a, b) { (a, b) } else { (b, a) };
        let (key, value) = (compare.request.differs.iter())
            .find(|(key, value)| write.request.write.get(*key) == Some(value))
            .filter(|_| self.precedes(write, compare))?;
        let sentence = format!(
            "{} saw that {} was not {}, after {} had finished writing just that.",
            who(compare),
            words::key(key),
            words::value(value),
            who(write),
        );
        Some((Anomaly::StaleRead, sentence))
    }

    /// Pairs of reads where the second is in the same request as the first, or follows it.
    fn read_pairs(&self) -> impl Iterator<Item = (Read<'w>, Read<'w>)> {
        (reads(self.witness).flat_map(|a| reads(self.witness).map(move |b| (a, b))))
            .filter(|(a, b)| a.by.line == b.by.line || self.precedes(a.by, b.by))
    }

    fn regresses(&self) -> impl Iterator<Item = Regress<'w>> {
        self.read_pairs().filter_map(|(saw, missed)| {
            let write = self.sources(saw).find(|write| self.misses(missed, write))?;
            Some(Regress { write, saw, missed })
        })
    }

    /// On one key it is new then old. Across the keys of one write, that write is torn.
    fn new_then_old(&self) -> Told {
        let Regress { write, saw, missed } = self.regresses().next()?;
        let writer = who(write);
        if saw.key == missed.key {
            let sentence = format!(
                "{saw}, which {writer} wrote. Afterwards {missed}, which is older than that."
            );
            return Some((Anomaly::NewThenOld, sentence));
        }
        let seen = match saw.by.line == missed.by.line {
            true => format!("{saw} together with {}", missed.cell()),
            false => format!("{saw}, and afterwards {missed}"),
        };
        let other = cell(missed.key, &write.request.write[missed.key]);
        let sentence = format!("{writer} wrote {} and {other} at once, but {seen}.", saw.cell());
        Some((Anomaly::TornBulkWrite, sentence))
    }

    fn independent_reads(&self) -> Told {
        let sees_only = |saw, missed, other| {
            self.sources(other).any(|write: &Entry| self.misses(missed, write))
                && self.sources(saw).count() == 1
        };
        self.read_pairs().find_map(|(a, not_b)| {
            let (b, not_a) = self.read_pairs().find(|&(b, not_a)| {
                a.key != b.key
                    && (a.key, b.key) == (not_a.key, not_b.key)
                    && sees_only(a, not_b, b)
                    && sees_only(b, not_a, a)
            })?;
            let sentence = format!(
                "{a} while {} was still {} (line {}), but {b} while {} was still {} (line {}). \
                 They saw the two writes in opposite orders.",
                words::key(not_b.key),
                words::value(not_b.value),
                not_b.by.line,
                words::key(not_a.key),
                words::value(not_a.value),
                not_a.by.line,
            );
            Some((Anomaly::IndependentReads, sentence))
        })
    }
}

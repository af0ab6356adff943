//! Judges a recorded history of a key-value store against a consistency [`Model`].
//!
//! It shares no code with the store. A verdict is exact: past its [`Limits`] a check is
//! undecided, and never guesses.
//!
//! ```
//! use quorate_checker::{Anomaly, History, Limits, Model, Request, Value, Verdict, check};
//!
//! let history = History::from_requests([
//!     Request::ok(1, 0, 5).with_write("x", 1),
//!     Request::ok(2, 10, 15).with_read("x", Value::NULL),
//! ])?;
//! assert_eq!(check(&history, Model::View, Limits::default()).verdict, Verdict::Holds);
//!
//! let report = check(&history, Model::Strict, Limits::default());
//! assert!(matches!(&report.verdict, Verdict::Violated(v) if v.anomaly == Anomaly::StaleRead));
//! println!("{report}");
//! # Ok::<(), quorate_checker::HistoryError>(())
//! ```

#![warn(missing_docs)]

mod anomaly;
mod decide;
mod excerpt;
mod history;
mod html;
mod op;
mod report;
mod request;
mod search;
mod shrink;
mod value;
mod words;

use std::time::{Duration, Instant};

pub use anomaly::Anomaly;
pub use history::{Entry, History, HistoryError};
pub use html::timeline_html;
pub use report::{Limit, Limits, Model, Report, UnknownModel, Verdict, Violation};
pub use request::{Outcome, Request};
pub use value::Value;

use decide::Decision;

/// Shrinking may take this long, or this many times as long as the verdict did if that is more.
const SHRINK_TIME: Duration = Duration::from_secs(5);
const SHRINK_FACTOR: u32 = 4;

/// Judges `history` under `model`. It computes on the calling thread for up to `limits.time`.
pub fn check(history: &History, model: Model, limits: Limits) -> Report {
    let start = Instant::now();
    let mut budget = search::Budget {
        deadline: start.checked_add(limits.time),
        memory_bytes: limits.memory_bytes,
        effort: decide::BASE_EFFORT,
    };
    let (dictionary, ops) = op::Dictionary::compile(history, model);
    let verdict = match decide::decide(&ops, model, budget) {
        Decision::Holds => Verdict::Holds,
        Decision::Undecided(limit) => Verdict::Undecided { limit },
        Decision::Violated(violating) => {
            let enough = Instant::now() + SHRINK_TIME.max(SHRINK_FACTOR * start.elapsed());
            budget.deadline = Some(budget.deadline.map_or(enough, |at| at.min(enough)));
            let witness = shrink::shrink(&ops, violating, budget);
            let culprit = witness.culprit.map(|op| dictionary.restore(&op));
            let witness = witness.ops.iter().map(|op| dictionary.restore(op)).collect();
            Verdict::Violated(anomaly::explain(history, model, witness, culprit))
        }
    };
    Report { model, requests: history.entries().len(), verdict }
}

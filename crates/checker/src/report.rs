//! What a check is asked, and what it answers.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;

use crate::words::printable;
use crate::{Anomaly, Entry};

/// What a serial order must keep, besides explaining every read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Model {
    /// `a` comes before `b` whenever `a` returned before `b` was called.
    Strict,
    /// The same, with every request projected on each key, and each key judged on its own.
    PerKey,
    /// The same, but only where `a` and `b` are of one client.
    View,
}

impl Model {
    /// Every model.
    pub const ALL: [Model; 3] = [Model::Strict, Model::PerKey, Model::View];
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Model::Strict => "strict",
            Model::PerKey => "per-key",
            Model::View => "view",
        })
    }
}

/// A name that is not a model's.
#[derive(Debug, thiserror::Error)]
#[error("unknown model `{0}`: expected strict, per-key or view")]
pub struct UnknownModel(String);

impl FromStr for Model {
    type Err = UnknownModel;

    /// Takes any letter case, and `_` for `-`.
    fn from_str(name: &str) -> Result<Self, UnknownModel> {
        let spelt = name.to_ascii_lowercase().replace('_', "-");
        let model = Self::ALL.into_iter().find(|model| model.to_string() == spelt);
        model.ok_or_else(|| UnknownModel(printable(name, 40)))
    }
}

/// When a check gives up. The default is 60 s and 400 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// For the whole check. A violation found in time is reported, however far it was shrunk.
    pub time: Duration,
    /// For the search's own data, by estimate. The history itself is not counted.
    pub memory_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { time: Duration::from_secs(60), memory_bytes: 400 << 20 }
    }
}

/// One of the [`Limits`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    /// [`Limits::time`].
    Time,
    /// [`Limits::memory_bytes`].
    Memory,
}

/// The result of a check. `Display` tells it in words that are safe to print on a terminal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The model that was checked.
    pub model: Model,
    /// How many requests the history has.
    pub requests: usize,
    /// The answer.
    #[serde(flatten)]
    pub verdict: Verdict,
}

/// Whether a history has the serial order that a model asks for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "verdict", rename_all = "snake_case")]
pub enum Verdict {
    /// It has one.
    Holds,
    /// It has none.
    Violated(Violation),
    /// The check gave up.
    Undecided {
        /// What ran out.
        limit: Limit,
    },
}

impl Verdict {
    /// `holds`, `violated` or `undecided`.
    pub fn name(&self) -> &'static str {
        match self {
            Verdict::Holds => "holds",
            Verdict::Violated(_) => "violated",
            Verdict::Undecided { .. } => "undecided",
        }
    }
}

/// The evidence against a history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// What kind it is.
    pub anomaly: Anomaly,
    /// What went wrong, in a sentence or two.
    pub explanation: String,
    /// Requests that violate the model by themselves, in order of call, each cut down to the keys
    /// that matter. Every write that one of their reads could have seen is among them.
    pub witness: Vec<Entry>,
}

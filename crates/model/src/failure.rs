//! The one error type of a request, from the delegate to the exit code.

use std::fmt;
use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};

/// Why a request failed, sorted by what the caller must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    BadInput,
    LimitExceeded,
    UnknownRelation,
    AlreadyExists,
    RelationChanged,
    TooFewCopies,
    Overloaded,
    Timeout,
    Clock,
    DiskFull,
    NotReady,
    NoMajority,
    Unauthenticated,
    Denied,
    Internal,
    /// A watch can't go on without missing changes.
    Gap,
}

/// What became of a request that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// No copy and no hint can have stored it.
    NotApplied,
    /// It may have taken effect, and may still do so later.
    Unknown,
}

/// One data centre's part in the tally of a fragment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyCount {
    pub dc: String,
    pub copies: u32,
    /// What the policy needs from this data centre in particular.
    pub needed: u32,
    pub reached: u32,
    pub note: String,
}

/// A failed request. It is boxed, so that a `Result` stays small on the paths that succeed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure(Box<Detail>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Detail {
    pub reason: Reason,
    pub outcome: Outcome,
    /// What happened and why. Further lines give the tally and what to try.
    pub message: String,
    /// The copies that the policy needs in all.
    pub needed: u32,
    pub copies: Vec<CopyCount>,
}

impl Failure {
    /// A failure that changed nothing.
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        let message = message.into();
        Self(Box::new(Detail {
            reason,
            outcome: Outcome::NotApplied,
            message,
            needed: 0,
            copies: Vec::new(),
        }))
    }

    pub fn bad_input(message: impl Into<String>) -> Self {
        Self::new(Reason::BadInput, message)
    }

    pub fn gap(why: impl fmt::Display) -> Self {
        Self::new(
            Reason::Gap,
            format!(
                "{why}, so changes may have been missed; watch again without a cursor, and with the initial rows"
            ),
        )
    }

    /// The same failure, after the write has left for some copy.
    #[must_use]
    pub fn unknown(mut self) -> Self {
        self.outcome = Outcome::Unknown;
        self
    }

    /// Says where in the input the cause lies.
    #[must_use]
    pub fn within(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }
}

impl Deref for Failure {
    type Target = Detail;

    fn deref(&self) -> &Detail {
        &self.0
    }
}

impl DerefMut for Failure {
    fn deref_mut(&mut self) -> &mut Detail {
        &mut self.0
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

/// Quotes users' text for a message, cut short so that the error fits in a gRPC trailer.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The tail of a message about an unknown name: the likely one, or else the choices.
pub fn suggest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 12;
    let known: Vec<&str> = known.into_iter().collect();
    match closest(wrong, known.iter().copied()) {
        Some(name) => format!("did you mean {name}?"),
        None if known.is_empty() => "there are none".to_owned(),
        None if known.len() > SHOWN => format!("there are {}, and more", known[..SHOWN].join(", ")),
        None => format!("choose from {}", known.join(", ")),
    }
}

/// The name that `wrong` is likely a slip for.
pub fn closest<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let wrong: String = wrong.chars().take(200).flat_map(char::to_lowercase).collect();
    let distances = known.map(|name| (strsim::osa_distance(&wrong, &name.to_lowercase()), name));
    let (distance, name) = distances.min()?;
    (distance <= name.len().div_ceil(4)).then_some(name)
}

//! Whether, when and where a failed request is sent again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Home, Transport};
use crate::{Error, ErrorKind, Reason, Result};

/// With the backoff, a request that keeps being refused fails in about a second.
const MOST_RETRIES: u32 = 8;
const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const LONGEST_BACKOFF: Duration = Duration::from_millis(320);

/// The wait after the `failures`th failure in a row, with jitter so that clients spread out.
pub(crate) fn backoff(failures: u32) -> Duration {
    let doubled = FIRST_BACKOFF * (1 << failures.saturating_sub(1).min(10));
    doubled.min(LONGEST_BACKOFF).mul_f32(0.5 + fastrand::f32() / 2.0)
}

/// What makes it safe to send a request again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Repeat {
    /// It changes nothing.
    Read,
    /// Its id lets it run only once.
    ById,
    /// A second run could undo another client's write.
    OnlyIfNotApplied,
}

/// Keeps retries of an overloaded cluster to a tenth of the requests that succeed.
pub(super) struct Budget(AtomicU32);

impl Budget {
    const FULL: u32 = 1000;
    const RETRY_COST: u32 = 10;

    pub fn new() -> Self {
        Self(AtomicU32::new(Self::FULL))
    }

    pub fn earn(&self) {
        self.0.fetch_update(Relaxed, Relaxed, |left| (left < Self::FULL).then_some(left + 1)).ok();
    }

    fn spend(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(Self::RETRY_COST)).is_ok()
    }
}

#[derive(Clone, Copy)]
enum Step {
    AtHome,
    /// At another endpoint than this one.
    Elsewhere(usize),
    GiveUp,
}

/// The attempts at one request: take a home from `next`, and pass its answer to `settle`.
pub(crate) struct Attempts<'a> {
    transport: &'a Transport,
    repeat: Repeat,
    deadline: Instant,
    step: Step,
    failures: u32,
    /// How many other servers have been asked for what the first could not reach.
    second_opinions: u32,
    error: Option<Error>,
}

impl<'a> Attempts<'a> {
    pub fn new(transport: &'a Transport, repeat: Repeat, deadline: Instant) -> Self {
        let step = Step::AtHome;
        Self { transport, repeat, deadline, step, failures: 0, second_opinions: 0, error: None }
    }

    pub async fn next(&mut self) -> Option<Arc<Home>> {
        if self.failures == 0
            && let Some(home) = self.transport.homes.connected()
        {
            return Some(home);
        }
        Box::pin(self.find_home()).await
    }

    async fn find_home(&mut self) -> Option<Arc<Home>> {
        let homes = &self.transport.homes;
        loop {
            let wait = match self.step {
                Step::GiveUp => return None,
                _ if self.failures == 0 => Duration::ZERO,
                _ => backoff(self.failures),
            };
            if self.failures > 0 {
                if self.failures > MOST_RETRIES || Instant::now() + 2 * wait >= self.deadline {
                    return None;
                }
                sleep(wait).await;
            }
            if let Step::Elsewhere(index) = self.step {
                let near = self.second_opinions <= 1;
                match homes.other_than(index, near, self.deadline).await {
                    Ok(other) => return Some(other),
                    Err(_) if self.second_opinions > 0 && !self.is_in_doubt() => return None,
                    Err(_) => self.step = Step::AtHome,
                }
            }
            match homes.home(self.deadline).await {
                Ok(home) => return Some(home),
                Err(error) => self.record(error),
            }
            // With nobody there, only an open question is worth waiting for.
            if !self.is_in_doubt() {
                return None;
            }
        }
    }

    /// The answer, if it is a success.
    pub fn settle<T>(&mut self, home: &Arc<Home>, answer: Result<T>) -> Option<T> {
        match answer {
            Ok(value) => {
                self.transport.budget.earn();
                if matches!(self.step, Step::Elsewhere(_)) {
                    self.transport.homes.adopt(home);
                }
                Some(value)
            }
            Err(error) => {
                self.failed(home, error);
                None
            }
        }
    }

    pub fn failed(&mut self, home: &Home, error: Error) {
        let error = if self.repeat == Repeat::Read { error.unknown(false) } else { error };
        if error.reason() == Reason::Unreachable {
            home.retire();
        }
        let was_second_opinion =
            self.second_opinions > 0 && matches!(self.step, Step::Elsewhere(_));
        self.step = self.step_after(home, &error);
        if was_second_opinion && error.kind() == ErrorKind::NotApplied {
            // The caller wants to know what its own home could not reach.
            self.failures += 1;
        } else {
            self.record(error);
        }
    }

    fn step_after(&mut self, home: &Home, error: &Error) -> Step {
        let unknown = error.kind() == ErrorKind::Unknown;
        let has_others = self.transport.homes.count() > 1;
        // The whole home may be cut off, so one more is asked outside it.
        let most_opinions = 1 + u32::from(self.transport.homes.has_neighbours());
        match error.reason() {
            _ if unknown && self.repeat == Repeat::OnlyIfNotApplied => Step::GiveUp,
            Reason::Unreachable => Step::AtHome,
            Reason::NotReady if has_others => Step::Elsewhere(home.index),
            Reason::NotReady => Step::AtHome,
            Reason::Overloaded if self.transport.budget.spend() => Step::AtHome,
            Reason::TooFewCopies | Reason::Clock | Reason::NoMajority
                if has_others && self.second_opinions < most_opinions =>
            {
                self.second_opinions += 1;
                Step::Elsewhere(home.index)
            }
            Reason::TooFewCopies | Reason::NoMajority | Reason::Timeout
                if unknown || self.is_in_doubt() =>
            {
                Step::AtHome
            }
            _ => Step::GiveUp,
        }
    }

    /// Once an attempt may have been applied, no later refusal can say otherwise.
    fn record(&mut self, error: Error) {
        self.failures += 1;
        if !self.is_in_doubt() {
            self.error = Some(error);
        }
    }

    fn is_in_doubt(&self) -> bool {
        self.error.as_ref().is_some_and(|error| error.kind() == ErrorKind::Unknown)
    }

    pub fn into_error(self) -> Error {
        self.error.unwrap_or_else(|| Error::new(Reason::Timeout, "no time was left to send it"))
    }
}

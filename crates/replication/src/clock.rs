//! The hybrid logical clock, and the guard that keeps a wrong wall clock out of it.
//!
//! No two stamps of a server are equal, across restarts too: a ceiling is persisted ahead of
//! use, and a start goes on from it. A wall clock that jumps against the monotonic clock, or that
//! most of the cluster disagrees with, stamps nothing and purges nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::{Failure, Micros, Reason, StampId, Timestamp};
use quorate_storage::node::Moment;
use quorate_storage::{Ledger, Table};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{Signal, ledger};

/// How far ahead of use the ceiling is persisted, and so the longest that a start waits.
const LEAD: Duration = Duration::from_millis(300);
/// An idle ceiling follows the clock this closely, so that any server notices a clock set back.
const IDLE_LAG: Duration = Duration::from_secs(2);
/// A peer's reading counts until its link is down, and may be of a clock that has been mended since.
/// So a majority must stand for longer than that, or two jumps in a row would confirm each other.
const CONFIRMATION: Duration = Duration::from_secs(3);

/// The wall clock.
pub trait Time: Send + Sync {
    fn wall(&self) -> Micros;
}

/// A wall clock, as its distance in microseconds from this server's monotonic clock.
pub(crate) type Offset = i64;

pub struct Clock {
    stamp_id: StampId,
    time: Arc<dyn Time>,
    max_skew: Duration,
    origin: Instant,
    /// The greatest reading that was issued or adopted.
    last: AtomicU64,
    ceiling: AtomicU64,
    /// The ceiling that this start found.
    inherited: Micros,
    ceiling_wanted: Notify,
    /// The result of the latest try at persisting the ceiling.
    persisted: Mutex<Result<(), Failure>>,
    tried: Signal,
    /// Where the wall clock should be.
    trusted: AtomicI64,
    /// A majority has agreed with the wall clock since this start.
    confirmed: AtomicBool,
    /// A peer disagrees, and no majority has said which of the two is right.
    disputed: AtomicBool,
    /// The time that a majority agrees on, and since when it has.
    majority_since: Mutex<Option<(Offset, Micros)>>,
}

impl Clock {
    pub(crate) fn new(
        stamp_id: StampId,
        time: Arc<dyn Time>,
        max_skew: Duration,
        ceiling: Micros,
    ) -> Self {
        Self {
            stamp_id,
            max_skew,
            origin: Instant::now(),
            last: ceiling.0.into(),
            ceiling: ceiling.0.into(),
            inherited: ceiling,
            ceiling_wanted: Notify::new(),
            persisted: Mutex::new(Ok(())),
            tried: Signal::default(),
            trusted: time.wall().0.cast_signed().into(),
            confirmed: false.into(),
            disputed: false.into(),
            majority_since: Mutex::new(None),
            time,
        }
    }

    pub fn stamp_id(&self) -> StampId {
        self.stamp_id
    }

    pub(crate) fn wall(&self) -> Micros {
        self.time.wall()
    }

    pub(crate) fn monotonic(&self) -> Micros {
        Micros::default().plus(self.origin.elapsed())
    }

    pub(crate) fn offset(&self) -> Offset {
        self.wall().0.cast_signed() - self.monotonic().0.cast_signed()
    }

    /// A peer's wall clock, read at some moment between two monotonic times. It gets the benefit of
    /// the doubt, so that a slow answer never looks like a wrong clock.
    pub(crate) fn offset_of(&self, wall: Micros, asked: Micros, answered: Micros) -> Offset {
        let at = |moment: Micros| wall.0.cast_signed() - moment.0.cast_signed();
        self.trusted.load(SeqCst).max(at(answered)).min(at(asked))
    }

    pub(crate) fn ceiling(&self) -> Micros {
        Micros(self.ceiling.load(SeqCst))
    }

    /// At or above any ceiling that is on its way to the disk.
    pub(crate) fn ceiling_in_reach(&self) -> Micros {
        self.ceiling().max(Micros(self.last.load(SeqCst)).plus(LEAD))
    }

    /// Fails the stamps that wait for the ceiling.
    pub(crate) fn give_up_waiting(&self, why: Failure) {
        *self.persisted.lock() = Err(why);
        self.tried.raise();
    }

    pub(crate) fn agree(&self, a: Offset, b: Offset) -> bool {
        u128::from(a.abs_diff(b)) <= self.max_skew.as_micros()
    }

    /// The wall clock if it is trusted, and otherwise the best guess at the time.
    fn read(&self) -> Result<Micros, Micros> {
        let wall = self.wall();
        let expected = self.monotonic().0.cast_signed() + self.trusted.load(SeqCst);
        if self.agree(wall.0.cast_signed(), expected) && !self.disputed.load(SeqCst) {
            Ok(wall)
        } else {
            Err(Micros(expected.max(0).cast_unsigned()))
        }
    }

    /// Whether the wall clock is known to be wrong, rather than only disputed.
    pub(crate) fn has_jumped(&self) -> bool {
        self.read().is_err() && !self.disputed.load(SeqCst)
    }

    /// The time by which records expire. A wrong wall clock does not move it.
    pub fn now(&self) -> Micros {
        self.read().unwrap_or_else(|guess| guess)
    }

    /// The time, unless the wall clock is in doubt.
    pub fn trusted_now(&self) -> Result<Micros, Failure> {
        self.read().map_err(|guess| {
            let wall = self.wall();
            let how = match (wall.since(guess), guess.since(wall)) {
                (ahead, _) if ahead > self.max_skew => format!("is {} s ahead of where it should be", ahead.as_secs()),
                (_, behind) if behind > self.max_skew => format!("is {} s behind where it should be", behind.as_secs()),
                _ => "disagrees with another server's by more than max_skew".to_owned(),
            };
            let advice = "set the clock right; a clock that is right counts again once a majority confirms it, or after a restart";
            Failure::new(Reason::Clock, format!("this server's wall clock {how}\n  {advice}"))
        })
    }

    pub fn moment(&self) -> Moment {
        let now = self.now();
        Moment::new(now, Timestamp::last_at(now.plus(self.max_skew)))
    }

    /// The hybrid clock's reading, which is at or above every stamp that it has adopted.
    pub fn reading(&self) -> Micros {
        self.now().max(Micros(self.last.load(SeqCst)))
    }

    /// The paper's `adjust_clock`. Says whether the reading was near enough to be adopted.
    pub fn adjust_clock(&self, reading: Micros) -> bool {
        let near = reading.0 <= self.last.load(SeqCst) || reading <= self.now().plus(self.max_skew);
        if near {
            self.last.fetch_max(reading.0, SeqCst);
        }
        near
    }

    /// Why no stamp can be made now, if none can.
    pub fn check(&self) -> Result<Micros, Failure> {
        let now = self.trusted_now()?;
        let ahead = Micros(self.last.load(SeqCst)).since(now);
        if ahead <= self.max_skew + 2 * LEAD {
            return Ok(now);
        }
        Err(Failure::new(
            Reason::Clock,
            format!(
                "this server's clock has gone back: it has already been {} s later than now\n  \
                 set the clock right or wait; if it was the earlier time that was wrong, restart with --reset-clock",
                ahead.as_secs()
            ),
        ))
    }

    /// Makes sure that every later stamp is above `after`.
    pub fn follow(&self, after: Timestamp) -> Result<(), Failure> {
        if !self.adjust_clock(after.time()) {
            self.check()?;
            let ahead = after.time().since(self.now()).as_secs();
            let why = format!(
                "the write must follow a stamp that is {ahead} s ahead of this server's clock"
            );
            return Err(Failure::new(
                Reason::Clock,
                format!("{why}\n  check the clocks of all servers"),
            ));
        }
        Ok(())
    }

    /// A new stamp, above `after`, and the wall time at which it was made.
    pub async fn stamp(
        &self,
        after: Timestamp,
        deadline: Instant,
    ) -> Result<(Timestamp, Micros), Failure> {
        self.follow(after)?;
        let now = self.check()?;
        let next = |last: u64| (last + 1).max(now.0);
        let (Ok(last) | Err(last)) =
            self.last.fetch_update(SeqCst, SeqCst, |last| Some(next(last)));
        let time = Micros(next(last));
        if time.plus(LEAD / 2) > self.ceiling() {
            self.ceiling_wanted.notify_one();
        }
        // Replicas refuse a stamp beyond the skew, and a fresh start must not stamp from the future.
        let inherited_lead =
            self.inherited.since(now).min(LEAD.saturating_sub(self.origin.elapsed()));
        let wait = time.since(now.plus(self.max_skew)).max(inherited_lead);
        if !wait.is_zero() || time > self.ceiling() {
            let ready = async {
                sleep(wait).await;
                self.covered(time).await
            };
            let late = || {
                Failure::new(
                    Reason::Timeout,
                    "the deadline passed before the clock's ceiling was on disk",
                )
            };
            Box::pin(timeout_at(deadline, ready)).await.map_err(|_| late())??;
        }
        Ok((Timestamp::new(time, self.stamp_id), now))
    }

    async fn covered(&self, time: Micros) -> Result<(), Failure> {
        let mut tries = self.tried.subscribe();
        while time > self.ceiling() {
            self.ceiling_wanted.notify_one();
            tries.changed().await;
            if time > self.ceiling() {
                self.persisted.lock().clone()?;
            }
        }
        Ok(())
    }

    /// Judges the wall clock against those of the reachable peers, in a cluster of `size`.
    /// Each comes with whether its owner has seen it jump, and may be `lag` older than a beat.
    pub(crate) fn review(&self, walls: &[(Offset, bool)], size: usize, lag: Duration) {
        let peers: Vec<Offset> = walls.iter().map(|(wall, _)| *wall).collect();
        let steady = || walls.iter().filter(|(_, jumped)| !jumped).map(|(wall, _)| *wall);
        let own = self.offset();
        let backers =
            |offset: Offset| peers.iter().filter(|&&peer| self.agree(peer, offset)).count();
        let is_majority = |count: usize| 2 * count > size;
        let (trusted, confirmed) = (self.trusted.load(SeqCst), self.confirmed.load(SeqCst));
        let ours = (size > 1 && is_majority(backers(own) + 1)).then_some(own);
        let majority =
            ours.or_else(|| peers.iter().copied().find(|&peer| is_majority(backers(peer))));
        // A fresh start has only its own word for the time, so it yields to a majority at once,
        // unless that rests on clocks which their owners have seen jump.
        let vouched = |time| is_majority(steady().filter(|&peer| self.agree(peer, time)).count());
        let unproven = !confirmed
            && ours.is_none()
            && self.agree(own, trusted)
            && majority.is_some_and(vouched);
        let lasted = self.has_lasted(majority, lag);
        let (trusted, disputed) = match majority {
            Some(time) if self.agree(time, trusted) || unproven || lasted => {
                if ours.is_some() && !self.confirmed.swap(true, SeqCst) {
                    self.ceiling_wanted.notify_one();
                }
                (time, false)
            }
            // Of two candidates the earlier is the safer: it expires nothing too soon.
            None if !confirmed && steady().any(|peer| !self.agree(peer, own)) => (
                steady().fold(if self.has_jumped() { trusted } else { own }, Offset::min),
                !self.has_jumped(),
            ),
            _ => (if self.agree(own, trusted) { own } else { trusted }, false),
        };
        self.trusted.store(trusted, SeqCst);
        self.disputed.store(disputed, SeqCst);
    }

    /// Whether the majority has held to this time for long enough to move the trusted one.
    fn has_lasted(&self, majority: Option<Offset>, lag: Duration) -> bool {
        let (mut held, now) = (self.majority_since.lock(), self.monotonic());
        let earlier = held.filter(|(time, _)| majority.is_some_and(|new| self.agree(new, *time)));
        *held = earlier.or(majority.map(|time| (time, now)));
        held.is_some_and(|(_, since)| now.since(since) >= CONFIRMATION + lag)
    }

    pub(crate) async fn keep_ceiling(self: Arc<Self>, ledger: Arc<Ledger>) {
        loop {
            let wanted = timeout(IDLE_LAG, self.ceiling_wanted.notified()).await.is_ok();
            let mut ceiling = Micros(self.last.load(SeqCst));
            if wanted {
                ceiling = self.check().map_or(ceiling, |_| ceiling.plus(LEAD));
            } else if !self.confirmed.load(SeqCst) {
                continue;
            }
            let raise = ceiling > self.ceiling();
            let result = if raise {
                ledger::commit(&ledger, vec![ledger::entry(Table::Ceiling, &ceiling)]).await
            } else {
                Ok(())
            };
            if result.is_ok() {
                self.ceiling.fetch_max(ceiling.0, SeqCst);
            }
            *self.persisted.lock() = result;
            self.tried.raise();
        }
    }
}

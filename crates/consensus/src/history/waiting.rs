//! The watchers that have read all of the log. One task reads on for them, and wakes only those
//! for whom an entry has something.

use std::sync::Arc;

use parking_lot::Mutex;
use quorate_model::{Interest, RelationId, Waiters};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

use super::LogPosition;
use crate::Member;
use crate::step::LogEntry;

#[derive(Default)]
pub(crate) struct Waiting {
    inner: Mutex<Inner>,
    /// The first has come.
    wanted: Notify,
}

#[derive(Default)]
struct Inner {
    /// Each is told how far there was nothing for it.
    waiters: Waiters<RelationId, oneshot::Sender<LogPosition>>,
    checked: Option<LogPosition>,
}

/// A waiter's place, for as long as it lives.
struct Place<'a>(&'a Waiting, u64);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.inner.lock().waiters.remove(self.1);
    }
}

impl Waiting {
    /// Moves `position` over the entries that have nothing of interest, until one has or the time is up.
    pub(super) async fn wait(
        &self,
        relation: RelationId,
        interest: &Interest,
        position: &mut LogPosition,
        until: Instant,
    ) {
        let (sender, mut woken) = oneshot::channel();
        let Some(place) = self.enter(relation, interest, *position, sender) else {
            return tokio::task::yield_now().await;
        };
        let passed = match timeout_at(until, &mut woken).await {
            Ok(passed) => passed.ok(),
            Err(_) => {
                let mut inner = self.inner.lock();
                inner
                    .waiters
                    .remove(place.1)
                    .map_or_else(|| woken.try_recv().ok(), |_| inner.checked)
            }
        };
        *position = passed.filter(|passed| passed.index() > position.index()).unwrap_or(*position);
    }

    /// `None` if there is more to read first.
    fn enter(
        &self,
        relation: RelationId,
        interest: &Interest,
        position: LogPosition,
        sender: oneshot::Sender<LogPosition>,
    ) -> Option<Place<'_>> {
        let mut inner = self.inner.lock();
        if inner.waiters.is_empty() {
            inner.checked = Some(position);
            self.wanted.notify_one();
        } else if inner.checked.is_some_and(|checked| checked.index() > position.index()) {
            return None;
        }
        Some(Place(self, inner.waiters.insert(relation, interest.clone(), sender)))
    }

    /// How far the log has been read for them, if any wait.
    fn checked(&self) -> Option<LogPosition> {
        let inner = self.inner.lock();
        inner.checked.filter(|_| !inner.waiters.is_empty())
    }

    /// Takes the entries that follow a position. If there is a break instead, each must find out for itself.
    fn advance(&self, after: LogPosition, entries: Option<Vec<LogEntry>>) {
        let mut inner = self.inner.lock();
        match entries {
            _ if inner.checked != Some(after) => {}
            Some(entries) => entries.iter().for_each(|entry| inner.pass(entry)),
            None => drop(inner.waiters.take_until(u64::MAX)),
        }
    }
}

impl Inner {
    fn pass(&mut self, entry: &LogEntry) {
        let Some(before) = self.checked.replace(LogPosition::of(entry)) else { return };
        let Some(step) = entry.step() else { return };
        let mut woken = Vec::new();
        if step.marks_a_loss() || step.catalog.is_some() {
            woken = self.waiters.take_until(u64::MAX);
        }
        for (shard, rows) in &step.effects {
            for row in rows.iter() {
                woken.extend(self.waiters.take_for(shard.relation, &row.key));
            }
        }
        woken.into_iter().for_each(|waiter| waiter.send(before).unwrap_or_default());
    }
}

impl Member {
    pub(crate) async fn wake_watchers(self: Arc<Self>) {
        let mut progress = self.progress.subscribe();
        loop {
            let Some(checked) = self.history.checked() else {
                self.history.wanted.notified().await;
                continue;
            };
            match self.log().entries_after(checked) {
                Ok(entries) if entries.is_empty() => tokio::select! { biased;
                    () = progress.changed() => {}
                    () = self.history.wanted.notified() => {}
                },
                entries => {
                    self.history.advance(checked, entries.ok());
                    tokio::task::yield_now().await;
                }
            }
        }
    }
}

//! Watching a serializable relation: the committed log is its history.
//!
//! A watcher gets every change once, in the log's order, or an error. Its position names an entry by
//! more than its index, so a log that has taken another's place is never mistaken for it. It leaves out
//! expiry, which is in no entry.

mod lease;
mod position;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use quorate_model::{
    Entry, Failure, Interest, Query, Reason, RelationId, Selector, ServerId, limits,
};
use quorate_replication::message::Lane;
use quorate_replication::{BOOKMARK_INTERVAL, Batch, Since, Watch};
use quorate_storage::{decode, encode};
use tokio::time::Instant;

pub(crate) use self::lease::Lease;
pub(crate) use self::position::{Break, LogPosition};
pub(crate) use self::waiting::Waiting;
use crate::failure::dropped;
use crate::message::Question;
use crate::step::LogEntry;
use crate::{Member, Snapshot};

/// For a leader to be found, and again for this server's log to have what that had.
const PATIENCE: Duration = Duration::from_secs(4);

pub struct LogWatcher {
    member: Arc<Member>,
    relation: RelationId,
    interest: Interest,
    initial: Option<(Snapshot, Query)>,
    position: LogPosition,
    /// What the leader had committed when it was last asked, until a bookmark has reached that.
    goal: Option<u64>,
    ask_at: Instant,
}

fn behind() -> Failure {
    Failure::new(Reason::NotReady, "this server's log is behind the leader's; try another")
}

impl Member {
    pub async fn watch(self: &Arc<Self>, watch: Watch) -> Result<LogWatcher, Failure> {
        let Watch { relation, plan, policy, since } = watch;
        relation.check_override(policy.as_ref())?;
        self.spread_lease().await;
        let (deadline, interest) = (Instant::now() + PATIENCE, plan.interest(&(0..=u64::MAX)));
        let (initial, goal) = if let Since::Rows = since {
            let query = Query::new(Selector::Where(plan), limits::DEFAULT_PAGE_ROWS);
            let snapshot = self.snapshot(&relation, &query, deadline).await?;
            let index = snapshot.index();
            (Some((snapshot, query)), index)
        } else {
            (None, self.read_index(deadline).await?)
        };
        self.await_applied(goal, Instant::now() + PATIENCE)
            .await
            .then_some(())
            .ok_or_else(behind)?;
        let position = match since {
            Since::Bookmark(bookmark) => {
                decode(&bookmark).map_err(|_| Failure::gap("the cursor is garbled"))?
            }
            _ => self.log().position_at(goal).map_err(|_| behind())?,
        };
        if position.index() > goal {
            return Err(Break::Forked.into());
        }
        let ask_at = self.server.tasks.next_tick(BOOKMARK_INTERVAL);
        Ok(LogWatcher {
            member: Arc::clone(self),
            relation: relation.id,
            interest,
            initial,
            position,
            goal: Some(goal),
            ask_at,
        })
    }

    /// A peer may have kept what this server has not.
    async fn history_after(&self, position: LogPosition) -> Result<Vec<LogEntry>, Break> {
        let mut own = self.log().entries_after(position);
        if !matches!(own, Err(Break::Compacted)) {
            return own;
        }
        let is_reached =
            |voter: &ServerId| *voter != self.server.id() && self.next_hop(*voter).is_some();
        for voter in self.voters().into_iter().filter(is_reached) {
            match self.ask(voter, Lane::Requests, &Question::History(position), PATIENCE / 2).await
            {
                Ok(Ok::<Vec<LogEntry>, Break>(mut entries)) if !entries.is_empty() => {
                    // Later ones may go by a catalog that this server has not got.
                    entries.retain(|entry| entry.id.index <= self.log().applied_index());
                    return Ok(entries);
                }
                Ok(_) => {}
                Err(_) => own = Err(Break::Unreadable),
            }
        }
        own
    }
}

impl LogWatcher {
    /// It takes a few seconds at most. After a failure, or if it is dropped, only a bookmark can go on.
    pub async fn next(&mut self) -> Result<Batch, Failure> {
        let member = &Arc::clone(&self.member);
        member.renew_history();
        if let Some((snapshot, query)) = &mut self.initial {
            let rows = snapshot.page(query, Instant::now() + PATIENCE).await?;
            query.after = rows.more_after;
            self.initial.take_if(|(_, query)| query.after.is_none());
            return Ok(Batch { entries: rows.entries.into_vec(), ..Batch::default() });
        }
        loop {
            member.server.catalog.current().by_id(self.relation).ok_or_else(dropped)?;

            // The first bookmark after the initial rows is of their very snapshot.
            if self.goal.is_some_and(|goal| goal <= self.position.index()) {
                member.history_after(self.position).await?;
                self.goal = None;
                return Ok(self.batch(Vec::new()));
            } else if Instant::now() >= self.ask_at {
                let index = member.read_index(Instant::now() + PATIENCE).await?;
                member
                    .await_applied(index, Instant::now() + PATIENCE)
                    .await
                    .then_some(())
                    .ok_or_else(behind)?;
                self.ask_at = member.server.tasks.next_tick(BOOKMARK_INTERVAL);
                if self.goal.replace(index).is_some() {
                    return Ok(self.batch(Vec::new()));
                }
                continue;
            }
            let entries = member.history_after(self.position).await?;
            if entries.is_empty() {
                member
                    .history
                    .wait(self.relation, &self.interest, &mut self.position, self.ask_at)
                    .await;
                continue;
            }
            let events = self.take(&entries)?;
            if !events.is_empty() {
                return Ok(self.batch(events));
            }
            tokio::task::yield_now().await;
        }
    }

    fn take(&mut self, entries: &[LogEntry]) -> Result<Vec<Entry>, Failure> {
        let (mut events, mut tests) = (Vec::new(), 0);
        for entry in entries {
            if entry.step().is_some_and(|step| step.marks_a_loss()) {
                return Err(Failure::gap("a loss of rows has been accepted"));
            }
            let effects = entry.step().into_iter().flat_map(|step| &step.effects);
            let rows = effects
                .filter(|(shard, _)| shard.relation == self.relation)
                .flat_map(|(_, rows)| &**rows);
            let first = events.len();
            events.extend(
                rows.inspect(|_| tests += self.interest.cost())
                    .filter(|row| self.interest.matches(&row.key))
                    .cloned(),
            );
            // Each transaction has a greater stamp than the one before it.
            events[first..].sort_by_key(|event: &Entry| event.record.stamp());
            self.position = LogPosition::of(entry);
            if tests >= limits::PAGE_TESTS {
                break;
            }
        }
        Ok(events)
    }

    fn batch(&self, entries: Vec<Entry>) -> Batch {
        let is_current = self.goal.is_none_or(|goal| goal <= self.position.index());
        Batch { entries, bookmark: Some(encode(&self.position)), is_current }
    }
}

//! The leader: it decides transactions and changes to the catalog, in the order of the log.
//!
//! It does not wait for one entry to commit before it decides the next. That is sound because an
//! entry is appended only in the leader's own term and directly after the one before, so it commits
//! only if all that it rests on does. Nothing that was decided is answered before its entry has
//! committed, not even a refusal, so a leader that has been replaced tells nobody anything.

mod draft;
mod evaluate;
mod fetch;
mod overlay;
mod sequencer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::RwLock;
use quorate_model::Micros;
use quorate_replication::Permit;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use self::sequencer::Sequencer;
use crate::Member;
use crate::failure::{lost_track, not_leading, overloaded};
use crate::job::{Job, PATIENCE};
use crate::message::{Done, Verdict, Work};
use crate::raft::Raft;
use crate::step::Ballot;

/// The longest that a read may show a row after it has expired.
const EXPIRY_SLACK: Duration = Duration::from_millis(25);
const RETRY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct State {
    leadership: RwLock<Option<Leadership>>,
    /// The last expiry among all that it has decided, whether or not that has committed yet.
    last_expiry: AtomicU64,
}

struct Leadership {
    ballot: Ballot,
    elected: Instant,
    /// Bounded by the budget for waiting requests, from which every job holds a permit.
    inbox: mpsc::UnboundedSender<Job>,
}

/// Turns away what is still waiting when a term ends.
struct Inbox<'a> {
    member: &'a Member,
    jobs: mpsc::UnboundedReceiver<Job>,
}

impl Inbox<'_> {
    /// Never returns.
    async fn clear_while_powerless(&mut self) {
        loop {
            sleep(RETRY).await;
            if self.member.own_lead().is_none() {
                self.clear();
            }
        }
    }

    fn clear(&mut self) {
        while let Ok(job) = self.jobs.try_recv() {
            job.turn_away();
        }
    }
}

impl Drop for Inbox<'_> {
    fn drop(&mut self) {
        self.member.leader.leadership.write().take();
        self.clear();
        self.member.server.links.announce_change();
    }
}

impl Member {
    /// This member's ballot, if it leads and can expect to commit.
    pub(crate) fn own_lead(&self) -> Option<Ballot> {
        let (ballot, elected) =
            self.leader.leadership.read().as_ref().map(|own| (own.ballot, own.elected))?;
        let raft = self.running()?;
        (self.reaches_majority(&raft.log.configuration()) && raft.holds_lease(elected))
            .then_some(ballot)
    }

    /// Runs until it is dropped, when the term is over.
    pub(crate) async fn lead_term(self: &Arc<Self>, raft: &Raft, ballot: Ballot) {
        let (sender, jobs) = mpsc::unbounded_channel();
        let mut inbox = Inbox { member: self, jobs };
        *self.leader.leadership.write() =
            Some(Leadership { ballot, elected: Instant::now(), inbox: sender });
        self.server.links.announce_change();
        let mut progress = self.progress.subscribe();
        loop {
            // With the whole log applied, the state machine and the nodes are all there is to know.
            let (applied, tip) = raft.log.applied();
            // After an accepted loss, a peer may have a catalog that is in no log.
            let informed = self.server.catalog.peer_with_later_catalog().is_none();
            if applied.ballot == ballot && applied == raft.log.memory().1 && informed {
                // A change of members takes indexes of its own, so nothing else is proposed meanwhile.
                if let Some(regrouping) = self.take_regrouping(raft) {
                    tokio::select! { biased;
                        () = self.regroup(raft, regrouping) => {}
                        () = inbox.clear_while_powerless() => {}
                    }
                } else {
                    Sequencer::new(self, raft, applied, tip).run(&mut inbox.jobs).await;
                }
                sleep(RETRY).await;
            } else if timeout(RETRY, progress.changed()).await.is_err() && self.own_lead().is_none()
            {
                inbox.clear();
            }
        }
    }

    pub(crate) fn enqueue(&self, job: Job) {
        match &*self.leader.leadership.read() {
            Some(leadership) => {
                leadership.inbox.send(job).unwrap_or_else(|refused| refused.0.turn_away())
            }
            None => job.turn_away(),
        }
    }

    pub(crate) async fn accept_forwarded(&self, works: Vec<Work>) -> Vec<Verdict> {
        if let [Work::ReadIndex] = works[..] {
            return vec![self.confirm_read_index().await];
        }
        let count = works.len();
        let Some(room) = self.room_for(&works) else { return vec![Err(overloaded()); count] };
        let verdicts = join_all(works.into_iter().map(|work| self.decide(work, Arc::clone(&room))));
        timeout(PATIENCE, verdicts).await.unwrap_or_else(|_| vec![Err(lost_track()); count])
    }

    pub(crate) fn room_for(&self, works: &[Work]) -> Option<Arc<Permit>> {
        self.waiting.take(works.iter().map(Work::size).sum()).map(Arc::new)
    }

    fn decide(&self, work: Work, room: Arc<Permit>) -> impl Future<Output = Verdict> + use<> {
        let (answer, verdict) = oneshot::channel();
        self.enqueue(Job { work, answer, room });
        async { verdict.await.unwrap_or_else(|_| Err(lost_track())) }
    }

    /// A round of heartbeats will do, unless rows may have expired since the log's last entry.
    async fn confirm_read_index(&self) -> Verdict {
        let (ballot, raft) = self.own_lead().zip(self.running()).ok_or_else(not_leading)?;
        let (applied, tip) = raft.log.applied();
        // What commits during the round can be read too.
        let last_expiry = tip.last_expiry.max(Micros(self.leader.last_expiry.load(SeqCst)));
        let late = last_expiry > tip.time && tip.time.plus(EXPIRY_SLACK) < self.server.clock.now();
        if applied.ballot != ballot || late {
            let room = self.room_for(&[Work::ReadIndex]).ok_or_else(overloaded)?;
            return timeout(PATIENCE, self.decide(Work::ReadIndex, room))
                .await
                .map_err(|_| not_leading())?;
        }
        raft.read_index().await.map(Done::Index).ok_or_else(not_leading)
    }
}

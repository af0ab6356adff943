//! How a member that has lost its memory comes back: one that was wiped, damaged or restored.
//!
//! It may have promised a vote, or acknowledged entries, that it no longer knows of. Whoever it made
//! a promise to remembers at least as much. So it stays silent until *every* other voter of the newest
//! configuration has told it its vote and its last entry. It then takes the greatest vote as its own,
//! and until its log is as up to date as the best of theirs it does not stand, and votes only for a
//! log that is.
//!
//! That is sound while every majority still has a voter that remembers. Otherwise what was committed
//! may be gone, and only an operator can let it go on, by accepting the loss of one of its nodes.
//!
//! A learner waits for nobody. It may be mistaken about being one, so it takes entries only from a
//! leader that does not count its answers, until it has caught up with a log in which it has no vote.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::{Failure, Micros, Reason};
use quorate_replication::{Server, Table, ledger};
use quorate_storage::encode;
use tokio::time::{Instant, sleep};

use super::Log;
use super::poll::Poll;
use crate::configuration::Configuration;
use crate::failure::stopped;
use crate::message::Work;
use crate::step::{Checkpoint, EntryId, Members, Tip, Vote};
use crate::{Member, RequestId};

const MARK: &[u8] = &[Table::MemoryLost as u8];
/// This member has gone on after an accepted loss, and the log has yet to say so.
const UNTOLD_LOSS: &[u8] = &[Table::MemoryLost as u8, 1];
const TELLING_PATIENCE: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Memory {
    lost: bool,
    /// How many of the server's own findings of a loss have been acted on.
    losses_noted: u32,
    /// A peer has shown that its log is of a history which was given up, so it must be erased.
    contradicted: bool,
    /// A log that is this up to date has all that this member may have acknowledged. A learner has none.
    bar: Option<EntryId>,
    /// Unless it is only a leader.
    waits_for: Option<String>,
}

fn is_set(server: &Server, mark: &[u8]) -> Result<bool, Failure> {
    let found = server.ledger.view().and_then(|view| view.get(mark));
    Ok(found.map_err(|why| Failure::new(Reason::Internal, why.to_string()))?.is_some())
}

impl Memory {
    pub fn load(server: &Server, log: &Log) -> Result<Self, Failure> {
        // With no peer to tell, only a node that is ahead of the log shows that the log went back.
        let ahead = |node| server.local.node(node).report().position.index > log.memory().1.index;
        let lost = is_set(server, MARK)?
            || (server.membership.established_others().next().is_none()
                && server.local.ids().any(ahead));
        Ok(Self { lost, losses_noted: 0, contradicted: false, bar: None, waits_for: None })
    }

    pub fn problem(&self) -> Option<String> {
        let what = self.waits_for.as_deref().unwrap_or("a leader to catch it up");
        self.lost.then(|| format!("it has lost its Raft log, and waits for {what}"))
    }
}

impl Member {
    pub(crate) fn is_intact(&self) -> bool {
        !self.has_unrecorded_loss() && !self.raft.memory.lock().lost
    }

    pub(super) fn has_unrecorded_loss(&self) -> bool {
        let memory = self.raft.memory.lock();
        memory.contradicted || self.server.incarnations.memory_losses() > memory.losses_noted
    }

    /// Two members may skip to different indexes, and the lesser be elected. The other then holds for
    /// committed what the leader's log has other entries for, and can only start again from nothing.
    /// So can one that was rolled back to when it was the only voter, and has elected itself.
    pub(super) fn check_history(
        &self,
        log: &Log,
        leader: Vote,
        mut ids: impl Iterator<Item = EntryId>,
        is_snapshot: bool,
    ) -> Result<(), Failure> {
        let ((voted, last), committed) = (log.memory(), [log.applied().0, log.settled()]);
        // A snapshot takes the place of the whole log, and Raft takes it to be the later.
        let contradicts = |id: EntryId| {
            committed.iter().any(|own| !own.fits_with(id))
                || (is_snapshot && id.index >= last.index && id < last)
        };
        if leader.ballot < voted || !ids.any(contradicts) {
            return Ok(());
        }
        Err(self.give_up_log())
    }

    /// The next run of Raft erases it.
    pub(super) fn give_up_log(&self) -> Failure {
        self.raft.memory.lock().contradicted = true;
        self.server.links.announce_change();
        stopped("its log is of another history")
    }

    pub(super) fn may_acknowledge(&self) -> bool {
        let memory = self.raft.memory.lock();
        !memory.lost || memory.bar.is_some()
    }

    pub(super) fn may_vote_for(&self, last: EntryId) -> bool {
        let memory = self.raft.memory.lock();
        !memory.lost || memory.bar.is_some_and(|bar| last >= bar)
    }

    pub(super) async fn record_lost_memory(&self) -> Result<(), Failure> {
        let (lost, contradicted) = {
            let mut memory = self.raft.memory.lock();
            let losses = self.server.incarnations.memory_losses();
            memory.lost |= std::mem::replace(&mut memory.losses_noted, losses) < losses;
            memory.lost |= memory.contradicted;
            memory.bar = None;
            (memory.lost, memory.contradicted)
        };
        let mark = lost.then(|| (MARK.into(), Some(encode(&()))));
        ledger::commit(&self.server.ledger, mark.into_iter().collect()).await?;
        if contradicted {
            ledger::commit(&self.server.ledger, Log::erasure(&self.server).map_err(stopped)?)
                .await?;
            self.raft.memory.lock().contradicted = false;
        }
        Ok(())
    }

    /// Returns when Raft may start, which is at once for a member that remembers.
    pub(super) async fn recall(&self, log: &Log, ledger_losses: u32) -> Result<(), Failure> {
        if !self.raft.memory.lock().lost {
            return Ok(());
        }
        let known = loop {
            match self.poll(log).await {
                Ok(known) => break known,
                Err(what) if self.raft.memory.lock().contradicted => return Err(stopped(what)),
                Err(what) => self.raft.memory.lock().waits_for = Some(what),
            }
            sleep(POLL_INTERVAL).await;
        };
        let bar = match known {
            Some(known) => Some(self.adopt(log, &known).await?),
            None => None,
        };

        // A rollback that was told of meanwhile has been dealt with too. A ledger that was replaced has not.
        let mut memory = self.raft.memory.lock();
        if self.server.incarnations.ledger_losses() == ledger_losses {
            memory.losses_noted = self.server.incarnations.memory_losses();
        }
        (memory.bar, memory.waits_for) = (bar, None);
        Ok(())
    }

    /// Gives the bar.
    async fn adopt(&self, log: &Log, known: &Poll) -> Result<EntryId, Failure> {
        self.note_if_lossy(log, known).await?;
        let skip = known.skip();
        let voted = known.voted.max(skip.unwrap_or_default().ballot);
        if voted > log.memory().0 {
            log.save_vote(Vote { ballot: voted, won: false }).await.map_err(stopped)?;
        }
        if let Some(last) = skip {
            let members =
                Members::new(self.server.layout().servers(), &known.configuration.voters());
            self.skip_to(log, last, known.applied.1, members).await?;
        }
        Ok(skip.unwrap_or(known.last))
    }

    async fn note_if_lossy(&self, log: &Log, known: &Poll) -> Result<(), Failure> {
        if known.lossy && !is_set(&self.server, UNTOLD_LOSS)? {
            log.commit(vec![(UNTOLD_LOSS.into(), Some(encode(&())))]).await.map_err(stopped)?;
        }
        Ok(())
    }

    /// The last commits may be gone with no trace in any log, so watchers learn of it only from a mark.
    async fn tell_of_loss(&self, log: &Log) -> Result<(), Failure> {
        while !self.has_unrecorded_loss() && is_set(&self.server, UNTOLD_LOSS)? {
            match self.submit(Work::MarkLoss, Instant::now() + TELLING_PATIENCE).await {
                Ok(_) => log.commit(vec![(UNTOLD_LOSS.into(), None)]).await.map_err(stopped)?,
                Err(_) => sleep(POLL_INTERVAL).await,
            }
        }
        Ok(())
    }

    /// Nodes have applied entries that no log has any more. Their indexes must not be used again.
    async fn skip_to(
        &self,
        log: &Log,
        last: EntryId,
        time: Micros,
        members: Members,
    ) -> Result<(), Failure> {
        let before = log.inner.lock().applied.clone();
        let tip = Tip {
            time,
            last_expiry: Micros(u64::MAX),
            last_id: RequestId::beyond(time),
            catalog_version: self.server.catalog.current().version(),
            ..before.tip
        };
        let checkpoint = Checkpoint { last: Some(last), members_since: Some(last), members, tip };
        log.truncate_after(before.last).await.map_err(stopped)?;
        log.save_checkpoint(checkpoint.clone()).await.map_err(stopped)?;
        log.inner.lock().applied = checkpoint;
        log.purge(last).await.map_err(stopped)?;
        log.inner.lock().review_configuration();
        Ok(())
    }

    /// Clears the mark once the log has caught up. It returns if Raft must start anew.
    pub(super) async fn regain_memory(&self, log: &Log) -> Result<(), Failure> {
        while self.raft.memory.lock().lost && !self.has_unrecorded_loss() {
            let bar = self.raft.memory.lock().bar;
            let is_involved = |of: Arc<Configuration>| of.involves(self.server.id());
            let caught_up = match bar {
                Some(bar) => log.memory().1 >= bar,
                None if is_involved(self.configuration()) => {
                    sleep(POLL_INTERVAL).await;
                    return Ok(());
                }
                None => self.catch_up().await && !is_involved(log.configuration()),
            };
            if caught_up {
                self.clear_mark(log).await?;
                break;
            }

            sleep(POLL_INTERVAL).await;
            // The entry that set the bar may never have reached its leader's own disk, or be lost since.
            let polls = bar.is_some() && self.live_leader().is_none();
            let polled = if polls { self.poll(log).await } else { Ok(None) };
            if let Ok(Some(known)) = &polled {
                self.note_if_lossy(log, known).await?;
            }
            let mut memory = self.raft.memory.lock();
            match &polled {
                // The log can skip only before Raft starts.
                Ok(Some(known)) if known.skip().is_some() => return Ok(()),
                Ok(Some(known)) => memory.bar = bar.min(Some(known.last)),
                Ok(None) | Err(_) => {}
            }
            memory.waits_for = polled.err();
        }

        self.tell_of_loss(log).await?;
        let mut changes = self.server.links.changes();
        while !self.has_unrecorded_loss() {
            changes.changed().await;
        }
        tracing::warn!("this server's Raft log is out of date, and no longer counts");
        Ok(())
    }

    async fn clear_mark(&self, log: &Log) -> Result<(), Failure> {
        log.commit(Vec::new()).await.map_err(stopped)?;
        log.commit(vec![(MARK.into(), None)]).await.map_err(stopped)?;
        let mut memory = self.raft.memory.lock();
        (memory.lost, memory.bar) = (false, None);
        tracing::info!(
            "this server has its Raft log again, and counts toward a majority if it votes"
        );
        Ok(())
    }
}

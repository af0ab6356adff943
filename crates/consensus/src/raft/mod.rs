//! Raft, from openraft: the log, the election, and nothing about rows.
//!
//! A member's Raft is started anew whenever its ledger has failed, or its memory is found wanting.
//! Elections and heartbeats are timed here rather than by openraft, so that a broken connection to
//! the leader starts an election at once.

mod answer;
mod compact;
mod elect;
mod log;
mod machine;
mod network;
mod poll;
mod rejoin;
mod runtime;
mod store;
#[cfg(test)]
mod suite;
mod types;
mod voters;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

pub(crate) use log::{Lineage, Log, Unread};
use openraft::{Config, ReadPolicy, SnapshotPolicy};
use parking_lot::Mutex;
use quorate_model::{Failure, Standing};
use quorate_replication::{Server, Signal};
use tokio::time::{Instant, sleep};

use self::machine::Machine;
use self::network::Network;
use self::rejoin::Memory;
use self::runtime::Runtime;
use self::store::Store;
use self::types::Types;
use crate::Member;
use crate::configuration::Configuration;
use crate::failure::stopped;
use crate::step::{Ballot, EntryId, Step};

const RESTART_DELAY: Duration = Duration::from_millis(250);
/// A leader that no majority has answered for this long takes no requests.
const LEASE: Duration = Duration::from_millis(1500);

pub(crate) struct State {
    log: Mutex<Arc<Log>>,
    running: Mutex<Option<Raft>>,
    memory: Mutex<Memory>,
    heard: Mutex<Option<Heard>>,
    /// When this member last gave a vote.
    voted: Mutex<Option<Instant>>,
    /// It is about to stop, so it must not lead.
    leaving: AtomicBool,
    /// What the leader wants to change, and the entry that made the members as they are.
    regrouping: Mutex<Option<voters::Wish>>,
    /// Why Raft is not running.
    trouble: Mutex<Option<String>>,
}

/// The leader that last sent something.
#[derive(Clone, Copy)]
struct Heard {
    ballot: Ballot,
    first: Instant,
    last: Instant,
}

impl State {
    pub fn load(server: &Arc<Server>, progress: &Signal) -> Result<Self, Failure> {
        let log = Log::load(server, progress)?;
        Ok(Self {
            memory: Mutex::new(Memory::load(server, &log)?),
            log: Mutex::new(log),
            running: Mutex::new(None),
            heard: Mutex::new(None),
            voted: Mutex::new(None),
            leaving: false.into(),
            regrouping: Mutex::new(None),
            trouble: Mutex::new(None),
        })
    }

    pub fn configuration(&self) -> Arc<Configuration> {
        self.log.lock().configuration()
    }
}

/// One run of Raft.
#[derive(Clone)]
pub(crate) struct Raft {
    inner: openraft::Raft<Types, Machine>,
    pub log: Arc<Log>,
}

/// Ends a run, also when its task is dropped. openraft stops once its last handle is gone.
struct Run<'a>(&'a State, Arc<Log>);

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.0.running.lock().take();
        self.1.close();
    }
}

fn config() -> Result<Config, Failure> {
    let lease_ms = LEASE.as_millis() as u64;
    let config = Config {
        // With no ticks, these serve only as the lease and as the timeouts of votes and heartbeats.
        enable_tick: false,
        heartbeat_interval: lease_ms - 2,
        election_timeout_min: lease_ms - 1,
        election_timeout_max: lease_ms,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // A member that has lost its log keeps itself from voting. The leader need only start over.
        allow_log_reversion: Some(true),
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: 0,
        install_snapshot_timeout: 60_000,
        api_channel_size: Some(4096),
        notification_channel_size: Some(4096),
        backoff: "50ms 50ms 50ms".to_owned(),
        ..Config::default()
    };
    config.validate().map_err(stopped)
}

impl Member {
    pub(crate) fn log(&self) -> Arc<Log> {
        Arc::clone(&self.raft.log.lock())
    }

    pub(crate) fn running(&self) -> Option<Raft> {
        self.raft.running.lock().clone()
    }

    pub(crate) fn is_fit(&self) -> bool {
        self.raft.running.lock().is_some()
            && self.is_intact()
            && !self.raft.leaving.load(SeqCst)
            && self.server.layout().standing(self.server.id()) == Standing::Member
            && self.server.ledger.has_room()
            && !self.server.watchdog.ledger_is_slow()
            && self.server.clock.check().is_ok()
    }

    pub(crate) fn raft_problem(&self) -> Option<String> {
        let trouble = self.raft.trouble.lock().clone();
        let why = trouble.or_else(|| self.raft.memory.lock().problem())?;
        Some(format!("it does not count toward a majority: {why}"))
    }

    pub(crate) async fn keep_raft(self: Arc<Self>) {
        let mut random = fastrand::Rng::with_seed(self.options.seed);
        loop {
            let run = Box::pin(self.run_raft(random.fork()));
            let trouble =
                Runtime::scope(random.u64(..), run).await.err().map(|why| why.to_string());
            let before = std::mem::replace(&mut *self.raft.trouble.lock(), trouble.clone());
            if let Some(why) = trouble {
                if before.as_ref() != Some(&why) {
                    tracing::warn!("Raft has stopped here, and will start again: {why}");
                }
                sleep(RESTART_DELAY).await;
            }
        }
    }

    /// Returns when Raft must be started anew.
    async fn run_raft(self: &Arc<Self>, random: fastrand::Rng) -> Result<(), Failure> {
        let ledger_losses = self.server.incarnations.ledger_losses();
        // This waits out what the last run left in the ledger's queue, too.
        self.record_lost_memory().await?;
        self.raft.trouble.lock().take();
        let log = Log::load(&self.server, &self.progress)?;
        *self.raft.log.lock() = Arc::clone(&log);
        let run = Run(&self.raft, Arc::clone(&log));
        log.tidy().await.map_err(stopped)?;
        self.recall(&log, ledger_losses).await?;
        let (id, network) = (self.server.id().0.into(), Network(Arc::clone(&log)));
        let (store, machine) = (Store(Arc::clone(&log)), Machine(Arc::clone(&log)));
        let inner = openraft::Raft::new(id, config()?.into(), network, store, machine).await;
        let raft = Raft { inner: inner.map_err(stopped)?, log };
        *self.raft.running.lock() = Some(raft.clone());
        let result = tokio::select! { biased;
            why = raft.failed() => Err(why),
            result = self.regain_memory(&raft.log) => result,
            result = self.hold_elections(&raft, random) => result,
            result = self.lead_when_elected(&raft) => result,
            result = self.compact(&raft) => result,
            result = self.watch_voters(&raft) => result,
        };
        drop(run);
        raft.inner.shutdown().await.ok();
        result
    }

    async fn lead_when_elected(self: &Arc<Self>, raft: &Raft) -> Result<(), Failure> {
        let mut roles = raft.inner.server_metrics();
        loop {
            roles.borrow_and_update();
            if let Some(ballot) = raft.leading() {
                tracing::info!("this server leads, in term {}", ballot.term);
                let deposed =
                    async { while roles.changed().await && raft.leading() == Some(ballot) {} };
                tokio::select! { biased;
                    () = deposed => {}
                    () = self.lead_term(raft, ballot) => {}
                }
            } else if !roles.changed().await {
                return Err(raft.failed().await);
            }
        }
    }
}

impl Raft {
    async fn failed(&self) -> Failure {
        let mut roles = self.inner.server_metrics();
        while roles.changed().await {}
        let state = self.inner.metrics().borrow().running_state.clone();
        state.err().map_or_else(|| stopped("it has shut down"), stopped)
    }

    /// This member's ballot, if it believes that it leads.
    pub fn leading(&self) -> Option<Ballot> {
        let roles = self.inner.server_metrics();
        let role = roles.borrow();
        (role.state.is_leader() && role.vote.committed).then(|| role.vote.leader_id.into())
    }

    /// Whether a majority has answered the leader lately, or it has only just been elected.
    pub fn holds_lease(&self, elected: Instant) -> bool {
        let answered = self.inner.metrics().borrow().last_quorum_acked;
        let silence =
            answered.map_or(elected.elapsed(), |at| openraft::Instant::elapsed(&at.into_inner()));
        silence < LEASE || self.log.is_alone()
    }

    /// The commit index, once a majority has confirmed since this call that the member still leads.
    pub async fn read_index(&self) -> Option<u64> {
        let confirmed = self.inner.get_read_linearizer(ReadPolicy::ReadIndex).await;
        confirmed.ok().map(|read| read.read_log_id().index())
    }

    /// Appends a step, which must get `id`, and says whether it did. `settle` is told whether it
    /// committed, or dropped if that can't be known.
    pub async fn propose(
        &self,
        id: EntryId,
        step: Step,
        settle: impl FnOnce(bool) + Send + 'static,
    ) -> bool {
        self.log.expect(id, Box::new(settle));
        let sent = self.inner.write(Arc::new(step)).with_leader(id.ballot).await;
        // The core takes its messages in order, so this shows what became of the write.
        let after = self.inner.with_raft_state(|state| {
            (Ballot::from(state.vote_ref().leader_id), state.log_ids.last().map(|last| last.index))
        });
        match (sent, after.await) {
            (Ok(()), Ok((ballot, last))) if ballot == id.ballot => {
                let appended = last == Some(id.index);
                if !appended {
                    self.log.withdraw(id);
                }
                appended
            }
            _ => false,
        }
    }
}

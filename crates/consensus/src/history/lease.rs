//! How long the log is kept for watchers. A cursor works at any server, so all pass the lease on in their
//! heartbeats, and store it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join, join_all};
use quorate_model::{Failure, Micros, ServerId};
use quorate_replication::message::Lane;
use quorate_replication::{Server, Table, ledger};
use quorate_storage::{decode, encode};
use tokio::time::timeout;

use crate::Member;
use crate::message::Question;

const KEY: &[u8] = &[Table::Consensus as u8, 4];
/// A server that takes longer hears of it from the heartbeats.
const SPREAD_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Lease {
    until: AtomicU64,
    stored: AtomicU64,
    /// Of the log, as of the last compaction.
    pub kept_bytes: AtomicU64,
}

impl Lease {
    pub fn load(server: &Server) -> Self {
        let stored = server.ledger.view().and_then(|view| view.get(KEY)).ok().flatten();
        let until: u64 = stored.and_then(|bytes| decode(&bytes).ok()).unwrap_or_default();
        Self { until: until.into(), stored: until.into(), kept_bytes: 0.into() }
    }

    pub fn until(&self) -> Micros {
        Micros(self.until.load(SeqCst))
    }
}

impl Member {
    /// How much of the log is kept for watchers.
    pub fn history_bytes(&self) -> u64 {
        self.lease.kept_bytes.load(SeqCst)
    }

    pub(super) fn renew_history(&self) {
        let settings = &self.server.settings;
        let needed = self.server.clock.now().plus(settings.lease());
        if self.lease.until() < needed {
            self.lease.until.fetch_max(needed.plus(settings.lease_renewal()).0, SeqCst);
        }
    }

    /// Before a watch gives its first cursor: has every server that is reached store the lease, since this
    /// one may die before its next heartbeat.
    pub(super) async fn spread_lease(&self) {
        self.renew_history();
        let (until, needed) =
            (self.lease.until(), self.server.clock.now().plus(self.server.settings.history));
        let lacks_it = |peer: &ServerId| {
            self.state_of(*peer).is_some_and(|state| state.history_until < needed)
        };
        let question = Question::Lease(until);
        let peers = self.server.membership.others().filter(lacks_it);
        let told = join_all(
            peers.map(|peer| self.ask::<()>(peer, Lane::Control, &question, SPREAD_PATIENCE)),
        );
        timeout(SPREAD_PATIENCE, join(told, self.accept_lease(until))).await.ok();
    }

    pub(crate) async fn accept_lease(&self, until: Micros) {
        self.lease.until.fetch_max(until.0, SeqCst);
        if self.lease.stored.load(SeqCst) < until.0 {
            self.store_lease(self.lease.until()).await.ok();
        }
    }

    /// The commit is made whether or not it is awaited.
    fn store_lease(&self, until: Micros) -> impl Future<Output = Result<(), Failure>> {
        self.lease.stored.store(until.0, SeqCst);
        ledger::commit(&self.server.ledger, vec![(Bytes::from_static(KEY), Some(encode(&until.0)))])
    }

    /// Whether a cursor may still come back, by the word of any server.
    pub(crate) fn is_history_leased(&self) -> bool {
        let (server, now) = (&self.server, self.server.clock.now());
        let heard =
            server.membership.others().filter_map(|peer| Some(self.state_of(peer)?.history_until));
        // A wrong clock must not keep it for ever.
        let is_likely = |until: &Micros| {
            *until <= now.plus(server.settings.lease()).plus(server.settings.lease())
        };
        let own = self.lease.until();
        let until = heard.chain([own]).filter(is_likely).max().unwrap_or_default();
        self.lease.until.compare_exchange(own.0, until.0, SeqCst, SeqCst).ok();
        let until = self.lease.until();
        if self.lease.stored.load(SeqCst) != until.0 {
            drop(self.store_lease(until));
        }
        until > now
    }
}

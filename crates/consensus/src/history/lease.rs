//! How long the log is kept for watchers. A cursor works at any server, so all pass the lease on in their
//! heartbeats, and store it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use quorate_model::Micros;
use quorate_replication::{Server, Table, ledger};
use quorate_storage::{decode, encode};

use crate::Member;

const KEY: &[u8] = &[Table::Consensus as u8, 4];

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

    /// Whether a cursor may still come back, by the word of any server.
    pub(crate) fn is_history_leased(&self) -> bool {
        let (server, now) = (&self.server, self.server.clock.now());
        let heard =
            server.membership.others().filter_map(|peer| Some(self.state_of(peer)?.history_until));
        // A wrong clock must not keep it for ever.
        let is_likely = |until: &Micros| {
            *until <= now.plus(server.settings.lease()).plus(server.settings.lease())
        };
        let until = heard.chain([self.lease.until()]).filter(is_likely).max().unwrap_or_default();
        self.lease.until.store(until.0, SeqCst);
        if self.lease.stored.swap(until.0, SeqCst) != until.0 {
            drop(ledger::commit(
                &server.ledger,
                vec![(Bytes::from_static(KEY), Some(encode(&until.0)))],
            ));
        }
        until > now
    }
}

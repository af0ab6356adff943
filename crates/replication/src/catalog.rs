//! The server's durable copy of the catalog.
//!
//! Only consensus changes the catalog, but any server may pass on a version that it has. So
//! requests never wait for a majority to learn of a relation. A version is in use from the moment
//! that it is known, so that a failing disk delays no drop and no revocation. But a node takes part
//! in a new relation, and clears an old one away, only once that version is in the ledger.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use quorate_model::{Catalog, Failure, Relation, ServerId};
use quorate_storage::{Ledger, Table};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::message::{Call, Lane, Return};
use crate::pending::PATIENCE;
use crate::{Links, Membership, ledger};

const RETRY: Duration = Duration::from_millis(200);

pub struct CatalogCopy {
    membership: Arc<Membership>,
    links: Arc<Links>,
    ledger: Arc<Ledger>,
    in_use: ArcSwap<Catalog>,
    /// The version in the ledger, which the one in use is ahead of while the disk fails.
    stored_version: AtomicU32,
    /// Held while a version is on its way to the ledger, so that no older one lands later.
    pub(crate) storing: Mutex<()>,
}

impl CatalogCopy {
    pub(crate) fn load(
        membership: Arc<Membership>,
        links: Arc<Links>,
        ledger: Arc<Ledger>,
        first: Catalog,
    ) -> Result<Self, Failure> {
        let catalog: Catalog = ledger::load(&ledger, Table::Catalog)?.unwrap_or(first);
        catalog.layout().inspect(|layout| membership.adopt(layout));
        let (stored_version, in_use) = (catalog.version().into(), ArcSwap::from_pointee(catalog));
        Ok(Self { membership, links, ledger, in_use, stored_version, storing: Mutex::new(()) })
    }

    /// Hold it only briefly.
    pub fn current(&self) -> Guard<Arc<Catalog>> {
        self.in_use.load()
    }

    pub fn stored_version(&self) -> u32 {
        self.stored_version.load(SeqCst)
    }

    /// Uses a version of the catalog, unless a later one is in use, and waits until that is stored.
    pub async fn install(&self, catalog: Catalog) -> Result<(), Failure> {
        self.adopt(catalog);
        self.store().await
    }

    fn adopt(&self, catalog: Catalog) {
        // First, so that no placement names a server that the layout lacks.
        catalog.layout().inspect(|layout| self.membership.adopt(layout));
        let new = Arc::new(catalog);
        let later =
            |old: &Arc<Catalog>| Arc::clone(if new.version() > old.version() { &new } else { old });
        if self.in_use.rcu(later).version() < new.version() {
            self.links.announce_change();
        }
    }

    async fn store(&self) -> Result<(), Failure> {
        let _storing = self.storing.lock().await;
        let catalog = self.in_use.load_full();
        if catalog.version() > self.stored_version() {
            ledger::commit(&self.ledger, vec![ledger::entry(Table::Catalog, &*catalog)]).await?;
            self.stored_version.store(catalog.version(), SeqCst);
            self.links.announce_change();
        }
        Ok(())
    }

    pub(crate) async fn keep_stored(self: Arc<Self>) {
        let mut changes = self.links.changes();
        loop {
            changes.changed().await;
            while self.store().await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    /// The relation as it is now, if any of its shards has taken a step since.
    pub fn moved(&self, relation: &Relation) -> Option<Arc<Relation>> {
        let catalog = self.current();
        let latest = catalog.placed(relation.id).filter(|own| !std::ptr::eq(&***own, relation))?;
        (latest.placement.stage() > relation.placement.stage()).then(|| Arc::clone(latest))
    }

    /// Waits for a version that a peer has shown to exist.
    pub async fn await_version(&self, version: u32, deadline: Instant) {
        self.links.wait_until(deadline, || self.current().version() >= version).await;
    }

    /// Waits while a peer that is reached is known to have a later catalog.
    pub async fn catch_up(&self, deadline: Instant) {
        self.links.wait_until(deadline, || self.peer_with_later_catalog().is_none()).await;
    }

    /// Waits until this server and all that it reaches have a version of the catalog.
    pub async fn spread(&self, version: u32, deadline: Instant) -> bool {
        let has_it = |peer| {
            !self.links.reaches(peer)
                || self.links.with_report(peer, |report| report.catalog_version) >= Some(version)
        };
        self.links
            .wait_until(deadline, || {
                self.stored_version() >= version && self.membership.others().all(has_it)
            })
            .await
    }

    pub fn peer_with_later_catalog(&self) -> Option<ServerId> {
        let own = Some(self.current().version());
        self.membership.others().find(|&peer| {
            self.links.reaches(peer)
                && self.links.with_report(peer, |report| report.catalog_in_use) > own
        })
    }

    pub(crate) async fn follow_peers(self: Arc<Self>) {
        let mut changes = self.links.changes();
        loop {
            changes.changed().await;
            let Some(peer) = self.peer_with_later_catalog() else { continue };
            match self.links.call(peer, Lane::Requests, Call::Catalog, PATIENCE).await {
                Ok(Return::Catalog(catalog)) => self.adopt(catalog),
                _ => sleep(RETRY).await,
            }
        }
    }
}

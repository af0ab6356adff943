//! The data centre's durable copy of the catalog.
//!
//! Only consensus changes the catalog, but any data centre may pass on a version that it has. So
//! requests never wait for a majority to learn of a relation. A version is in use from the moment
//! that it is known, so that a failing disk delays no drop and no revocation. But a node takes part
//! in a new relation, and clears an old one away, only once that version is in the ledger.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use arc_swap::Guard;
use quorate_model::{Catalog, DcId, Failure, Relation};
use tokio::time::{Instant, sleep};

use crate::exchange::PATIENCE;
use crate::message::{Call, Lane, Return};
use crate::{DataCentre, Table, books};

const RETRY: Duration = Duration::from_millis(200);

impl DataCentre {
    /// Hold it only briefly.
    pub fn catalog(&self) -> Guard<Arc<Catalog>> {
        self.catalog.load()
    }

    pub fn stored_catalog_version(&self) -> u32 {
        self.stored_catalog.load(SeqCst)
    }

    /// Uses a version of the catalog, unless a later one is in use, and waits until that is stored.
    pub async fn install_catalog(&self, catalog: Catalog) -> Result<(), Failure> {
        self.use_catalog(catalog);
        self.store_catalog().await
    }

    fn use_catalog(&self, catalog: Catalog) {
        let new = Arc::new(catalog);
        let later =
            |old: &Arc<Catalog>| Arc::clone(if new.version() > old.version() { &new } else { old });
        if self.catalog.rcu(later).version() < new.version() {
            self.announce_change();
        }
    }

    async fn store_catalog(&self) -> Result<(), Failure> {
        let _installing = self.installing_catalog.lock().await;
        let catalog = self.catalog.load_full();
        if catalog.version() > self.stored_catalog_version() {
            self.commit(vec![books::entry(Table::Catalog, &*catalog)]).await?;
            self.stored_catalog.store(catalog.version(), SeqCst);
            self.announce_change();
        }
        Ok(())
    }

    pub(crate) async fn keep_catalog_stored(self: Arc<Self>) {
        let mut changes = self.changes();
        loop {
            changes.changed().await;
            while self.store_catalog().await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    /// Looks up a name. Before it gives up, it fetches any later catalog that a peer is known to have.
    pub async fn relation(&self, name: &str, deadline: Instant) -> Result<Arc<Relation>, Failure> {
        if let Ok(relation) = self.catalog().find(name) {
            return Ok(Arc::clone(relation));
        }
        Box::pin(self.catch_up_with_catalog(deadline)).await;
        self.catalog().find(name).cloned()
    }

    /// Waits while a peer that is reached is known to have a later catalog.
    pub async fn catch_up_with_catalog(&self, deadline: Instant) {
        self.wait_until(deadline, || self.peer_with_later_catalog().is_none()).await;
    }

    /// Waits until this data centre and all that it reaches have a version of the catalog.
    pub async fn spread_catalog(&self, version: u32, deadline: Instant) -> bool {
        let has_it = |peer| {
            !self.reaches(peer)
                || self.with_report(peer, |report| report.catalog_version) >= Some(version)
        };
        self.wait_until(deadline, || {
            self.stored_catalog_version() >= version && self.others().all(has_it)
        })
        .await
    }

    pub fn peer_with_later_catalog(&self) -> Option<DcId> {
        let own = Some(self.catalog().version());
        self.others().find(|&peer| {
            self.reaches(peer) && self.with_report(peer, |report| report.catalog_in_use) > own
        })
    }

    pub(crate) async fn follow_catalog(self: Arc<Self>) {
        let mut changes = self.changes();
        loop {
            changes.changed().await;
            let Some(peer) = self.peer_with_later_catalog() else { continue };
            match self.call(peer, Lane::Requests, Call::Catalog, PATIENCE).await {
                Ok(Return::Catalog(catalog)) => self.use_catalog(catalog),
                _ => sleep(RETRY).await,
            }
        }
    }
}

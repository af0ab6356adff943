//! The data centre's durable copy of the catalog.
//!
//! Only consensus changes the catalog, but any data centre may pass on a version that it has. So
//! requests never wait for a majority to learn of a relation.

use std::sync::Arc;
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

    /// Stores a version of the catalog and then uses it, unless a later one is in use.
    pub async fn install_catalog(&self, catalog: Catalog) -> Result<(), Failure> {
        let _installing = self.installing_catalog.lock().await;
        if catalog.version() > self.catalog().version() {
            self.commit(vec![books::entry(Table::Catalog, &catalog)]).await?;
            self.catalog.store(Arc::new(catalog));
            self.announce_change();
        }
        Ok(())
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
            self.catalog().version() >= version && self.others().all(has_it)
        })
        .await
    }

    pub(crate) fn peer_with_later_catalog(&self) -> Option<DcId> {
        let own = Some(self.catalog().version());
        self.others().find(|&peer| {
            self.reaches(peer) && self.with_report(peer, |report| report.catalog_version) > own
        })
    }

    pub(crate) async fn follow_catalog(self: Arc<Self>) {
        let mut changes = self.changes();
        loop {
            changes.changed().await;
            let Some(peer) = self.peer_with_later_catalog() else { continue };
            let installed = match self.call(peer, Lane::Requests, Call::Catalog, PATIENCE).await {
                Ok(Return::Catalog(catalog)) => self.install_catalog(catalog).await.is_ok(),
                _ => false,
            };
            if !installed {
                sleep(RETRY).await;
            }
        }
    }
}

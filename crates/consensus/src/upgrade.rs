//! Raising the catalog's feature level, once every server has been upgraded.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::Catalog;
use tokio::time::{Instant, sleep};

use crate::Member;
use crate::change::Change;

const INTERVAL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(5);

impl Member {
    pub(crate) async fn raise_level(self: Arc<Self>) {
        let links = &self.server.links;
        let can_read = |peer| {
            let level = links.with_report(peer, |report| report.latest_level);
            links.reaches(peer) && level >= Some(Catalog::LATEST_LEVEL)
        };
        while self.server.catalog.current().level() < Catalog::LATEST_LEVEL {
            if self.own_lead().is_some()
                && self.server.membership.others().all(can_read)
                && self.change(Change::RaiseLevel, Instant::now() + PATIENCE).await.is_ok()
            {
                tracing::info!("the cluster is at feature level {}", Catalog::LATEST_LEVEL);
            }
            sleep(INTERVAL).await;
        }
    }
}

//! The links between data centres: long-lived gRPC streams that carry batches of messages.
//!
//! A data centre dials each peer once for each lane. Its questions go out on the streams that it
//! dialled, and its answers on those that it accepted.

mod dial;
mod frames;
mod hello;
mod outbox;
mod service;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::{DcId, Layout};
use quorate_replication::message::{Lane, Message};
use quorate_replication::{DataCentre, Peers};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub use self::frames::describe;
pub use self::hello::speaks_first_protocol;
pub use self::outbox::OUTBOX_BYTES;
use self::outbox::Outbox;
pub use self::service::PeerService;
use crate::config::Config;
use crate::formation::{Card, ClusterId};
use crate::listen::Connection;
use crate::tls::{self, Tls};

pub struct Network {
    pub id: DcId,
    pub layout: Layout,
    pub tls: Option<Arc<Tls>>,
    /// Added to each round trip, to try out a cluster that is far apart.
    latency: Duration,
    /// By data centre.
    routes: Vec<Route>,
    card: Mutex<Card>,
    /// The latest cluster whose member came looking for this data centre.
    dialled_by: Mutex<Option<ClusterId>>,
    member: OnceLock<(ClusterId, Weak<DataCentre>)>,
    closing: CancellationToken,
}

#[derive(Default)]
struct Route {
    address: String,
    /// By lane.
    dialled: [Arc<Outbox>; 3],
    accepted: [Arc<Outbox>; 3],
    /// The peer has shown that it is there, so a wait before the next dial is over.
    alive: Notify,
    /// The peer has gone silent on streams that seem open.
    silent: Notify,
}

impl Network {
    pub fn new(
        config: &Config,
        id: DcId,
        card: Card,
        tls: Option<Arc<Tls>>,
        latency: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            layout: config.layout.clone(),
            tls,
            latency,
            routes: config
                .sites
                .iter()
                .map(|site| Route { address: site.address.clone(), ..Route::default() })
                .collect(),
            card: Mutex::new(card),
            dialled_by: Mutex::new(None),
            member: OnceLock::new(),
            closing: CancellationToken::new(),
        })
    }

    pub fn address(&self, dc: DcId) -> &str {
        &self.routes[dc.index()].address
    }

    /// Whether a connection may speak for `dc`. Without TLS, any may.
    fn speaks_for(&self, connection: &Connection, dc: DcId) -> bool {
        let named = |certificate| tls::names(certificate, self.layout.name(dc));
        self.tls.is_none() || connection.certificate.as_ref().is_some_and(named)
    }

    pub fn is_member(&self, connection: &Connection) -> bool {
        self.layout.ids().any(|dc| self.speaks_for(connection, dc))
    }

    pub fn card(&self) -> Card {
        self.card.lock().clone()
    }

    pub fn set_card(&self, card: Card) {
        *self.card.lock() = card;
    }

    pub fn was_dialled_by(&self, cluster: ClusterId) -> bool {
        *self.dialled_by.lock() == Some(cluster)
    }

    /// Starts accepting links, and keeps dialling the peers until [`Network::close`].
    pub fn attach(self: &Arc<Self>, cluster: ClusterId, dc: &Arc<DataCentre>) {
        self.member.get_or_init(|| (cluster, Arc::downgrade(dc)));
        for peer in dc.others() {
            dc.spawn(Arc::clone(self).keep_dialling(Member { cluster, dc: Arc::clone(dc) }, peer));
        }
    }

    fn member(&self) -> Option<Member> {
        let (cluster, dc) = self.member.get().filter(|_| !self.closing.is_cancelled())?;
        Some(Member { cluster: *cluster, dc: dc.upgrade()? })
    }

    pub fn close(&self) {
        self.closing.cancel();
    }
}

/// This data centre, once it belongs to a cluster.
#[derive(Clone)]
struct Member {
    cluster: ClusterId,
    dc: Arc<DataCentre>,
}

impl Peers for Network {
    fn send(&self, to: DcId, lane: Lane, message: Message) {
        let route = &self.routes[to.index()];
        let outboxes = if message.is_response() { &route.accepted } else { &route.dialled };
        outboxes[lane as usize].push(&message);
    }

    fn backlog_bytes(&self, to: DcId, lane: Lane) -> usize {
        self.routes[to.index()].accepted[lane as usize].bytes()
    }

    fn reconnect(&self, peer: DcId) {
        self.routes[peer.index()].silent.notify_waiters();
    }
}

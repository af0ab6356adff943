//! The links between servers: long-lived gRPC streams that carry batches of messages.
//!
//! A server dials each peer once for each lane. Its questions go out on the streams that it
//! dialled, and its answers on those that it accepted.

mod dial;
mod frames;
mod hello;
mod outbox;
mod service;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::{Layout, ServerId};
use quorate_replication::message::{Lane, Message};
use quorate_replication::{Peers, Server};
use quorate_wire::peer::peer_client::PeerClient;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

pub use self::frames::describe;
pub use self::hello::speaks_first_protocol;
pub use self::outbox::OUTBOX_BYTES;
use self::outbox::Outbox;
pub use self::service::PeerService;
use crate::config::Config;
use crate::formation::{ClusterId, FormationState};
use crate::listen::Connection;
use crate::tls::{self, Tls};

pub struct Network {
    pub id: ServerId,
    pub layout: Layout,
    pub tls: Option<Arc<Tls>>,
    /// Added to each round trip between data centres, to try out a cluster that is far apart.
    latency: Duration,
    /// By server.
    routes: Vec<Route>,
    formation: Mutex<FormationState>,
    /// The latest cluster whose member came looking for this server.
    dialled_by: Mutex<Option<ClusterId>>,
    member: OnceLock<(ClusterId, Weak<Server>)>,
    closing: CancellationToken,
}

#[derive(Default)]
struct Route {
    /// By lane.
    dialled: [Arc<Outbox>; 3],
    accepted: [Arc<Outbox>; 3],
    /// Kept from one greeting to the next, until one fails or the cluster has formed.
    greeter: Mutex<Option<PeerClient<Channel>>>,
    /// The peer has shown that it is there, so a wait before the next dial is over.
    alive: Notify,
    /// The peer has gone silent on streams that seem open.
    silent: Notify,
}

impl Network {
    pub fn new(
        config: &Config,
        id: ServerId,
        formation: FormationState,
        tls: Option<Arc<Tls>>,
        latency: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            layout: config.layout.clone(),
            tls,
            latency,
            routes: config.layout.servers().map(|_| Route::default()).collect(),
            formation: Mutex::new(formation),
            dialled_by: Mutex::new(None),
            member: OnceLock::new(),
            closing: CancellationToken::new(),
        })
    }

    pub fn address(&self, server: ServerId) -> &str {
        &self.layout.server(server).address
    }

    fn latency_to(&self, peer: ServerId) -> Duration {
        let is_near = self.layout.dc_of(peer) == self.layout.dc_of(self.id);
        if is_near { Duration::ZERO } else { self.latency }
    }

    /// Whether a connection may speak for `server`. Without TLS, any may.
    fn speaks_for(&self, connection: &Connection, server: ServerId) -> bool {
        let named = |certificate| tls::names(certificate, self.layout.name(server));
        self.tls.is_none() || connection.certificate.as_ref().is_some_and(named)
    }

    pub fn is_member(&self, connection: &Connection) -> bool {
        self.layout.servers().any(|server| self.speaks_for(connection, server))
    }

    pub fn formation(&self) -> FormationState {
        self.formation.lock().clone()
    }

    pub fn set_formation(&self, formation: FormationState) {
        *self.formation.lock() = formation;
    }

    pub fn was_dialled_by(&self, cluster: ClusterId) -> bool {
        *self.dialled_by.lock() == Some(cluster)
    }

    /// Starts accepting links, and keeps dialling the peers until [`Network::close`].
    pub fn attach(self: &Arc<Self>, cluster: ClusterId, server: &Arc<Server>) {
        self.member.get_or_init(|| (cluster, Arc::downgrade(server)));
        for peer in server.membership.others() {
            server.tasks.spawn(
                Arc::clone(self)
                    .keep_dialling(Member { cluster, server: Arc::clone(server) }, peer),
            );
        }
    }

    fn member(&self) -> Option<Member> {
        let (cluster, server) = self.member.get().filter(|_| !self.closing.is_cancelled())?;
        Some(Member { cluster: *cluster, server: server.upgrade()? })
    }

    pub fn close(&self) {
        self.closing.cancel();
    }
}

/// This server, once it belongs to a cluster.
#[derive(Clone)]
struct Member {
    cluster: ClusterId,
    server: Arc<Server>,
}

impl Peers for Network {
    fn send(&self, to: ServerId, lane: Lane, message: Message) {
        let route = &self.routes[to.index()];
        let outboxes = if message.is_response() { &route.accepted } else { &route.dialled };
        outboxes[lane as usize].push(&message);
    }

    fn backlog_bytes(&self, to: ServerId, lane: Lane) -> usize {
        self.routes[to.index()].accepted[lane as usize].bytes()
    }

    fn queued_bytes(&self, to: ServerId, lane: Lane) -> usize {
        self.routes[to.index()].dialled[lane as usize].bytes()
    }

    fn reconnect(&self, peer: ServerId) {
        self.routes[peer.index()].silent.notify_waiters();
    }
}

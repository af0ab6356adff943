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
use quorate_replication::{ByServer, Membership, Peers, Server};
use quorate_wire::peer::peer_client::PeerClient;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

pub use self::dial::ask_for_layout;
pub use self::frames::describe;
pub use self::hello::speaks_first_protocol;
pub use self::outbox::OUTBOX_BYTES;
use self::outbox::Outbox;
pub use self::service::PeerService;
use crate::config::Config;
use crate::formation::{ClusterId, FormationState};
use crate::listen::Connection;
use crate::seat::Seat;
use crate::tls::{self, Tls};

pub struct Network {
    pub id: ServerId,
    pub config: Config,
    /// Until the server has started.
    first_layout: Layout,
    membership: OnceLock<Arc<Membership>>,
    pub tls: Option<Arc<Tls>>,
    /// Added to each round trip between data centres, to try out a cluster that is far apart.
    latency: Duration,
    routes: ByServer<Route>,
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
        seat: &Seat,
        formation: FormationState,
        tls: Option<Arc<Tls>>,
        latency: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            id: seat.id,
            config: config.clone(),
            first_layout: seat.layout.clone(),
            membership: OnceLock::new(),
            tls,
            latency,
            routes: ByServer::default(),
            formation: Mutex::new(formation),
            dialled_by: Mutex::new(None),
            member: OnceLock::new(),
            closing: CancellationToken::new(),
        })
    }

    pub fn layout(&self) -> &Layout {
        self.membership.get().map_or(&self.first_layout, |membership| membership.layout())
    }

    pub fn seat(&self) -> Seat {
        Seat { id: self.id, layout: self.layout().clone() }
    }

    pub fn address(&self, server: ServerId) -> &str {
        self.config.address(self.layout(), server)
    }

    fn latency_to(&self, peer: ServerId) -> Duration {
        let is_near = self.layout().dc_of(peer) == self.layout().dc_of(self.id);
        if is_near { Duration::ZERO } else { self.latency }
    }

    /// Whether a connection may speak for `server`. Without TLS, any may.
    fn speaks_for(&self, connection: &Connection, server: &str) -> bool {
        let named = |certificate| tls::names(certificate, server);
        self.tls.is_none() || connection.certificate.as_ref().is_some_and(named)
    }

    pub fn is_member(&self, connection: &Connection) -> bool {
        self.layout()
            .servers()
            .any(|server| self.speaks_for(connection, self.layout().name(server)))
    }

    /// One that has been removed is let in only to be told so.
    pub fn was_ever_member(&self, connection: &Connection) -> bool {
        self.layout()
            .servers_ever()
            .any(|server| self.speaks_for(connection, self.layout().name(server)))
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
        self.membership.get_or_init(|| Arc::clone(&server.membership));
        let network = Arc::clone(self);
        server.for_each_server(move |server, peer| {
            let (network, server) = (Arc::clone(&network), Arc::clone(server));
            async move {
                let membership = Arc::clone(&server.membership);
                tokio::select! {
                    biased;
                    () = membership.until(|layout| peer == network.id || !layout.has_server(peer)) => {}
                    () = network.keep_dialling(Member { cluster, server }, peer) => {}
                }
            }
        });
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
        let route = &self.routes[to];
        let outboxes = if message.is_response() { &route.accepted } else { &route.dialled };
        outboxes[lane as usize].push(&message);
    }

    fn backlog_bytes(&self, to: ServerId, lane: Lane) -> usize {
        self.routes[to].accepted[lane as usize].bytes()
    }

    fn queued_bytes(&self, to: ServerId, lane: Lane) -> usize {
        self.routes[to].dialled[lane as usize].bytes()
    }

    fn reconnect(&self, peer: ServerId) {
        self.routes[peer].silent.notify_waiters();
    }
}

//! Reaching a peer, again and again.

use std::time::Duration;

use futures::future::{select_all, try_join_all};
use quorate_model::{Layout, ServerId, limits};
use quorate_replication::message::Lane;
use quorate_wire::peer::peer_client::PeerClient;
use quorate_wire::peer::{Frame, Greeting, Hello};
use quorate_wire::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES};
use tokio::time::timeout;
use tonic::Streaming;
use tonic::transport::{Channel, Endpoint};

use super::frames::describe;
use super::hello::{changed_layout, hello_of_stranger};
use super::outbox::Drain;
use super::{Member, Network};
use crate::formation::FormationState;
use crate::tls::Tls;

const DIAL_PATIENCE: Duration = Duration::from_secs(3);
/// A dial that is given up wastes its handshakes, and a starting server makes them with all its peers
/// at once. So with TLS, every four servers add as much patience again, up to this many times.
const MOST_PATIENCE_FACTOR: usize = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);
/// Heartbeats watch the control lane. This notices when one of the others dies alone. It is this
/// much longer for every eight servers.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const KEEPALIVE_PATIENCE: Duration = Duration::from_secs(5);

fn endpoint(address: &str, server: Option<&str>, tls: Option<&Tls>) -> Result<Endpoint, String> {
    let endpoint = match tls {
        Some(tls) => tls.endpoint(server, address),
        None => Endpoint::from_shared(format!("http://{address}")),
    };
    endpoint.map_err(|error| describe(&error))
}

/// The layout of whichever server is at an address, if it has one named `own`.
pub async fn ask_for_layout(address: &str, own: &str, tls: Option<&Tls>) -> Result<Layout, String> {
    let ask = async {
        let channel =
            endpoint(address, None, tls)?.connect().await.map_err(|why| describe(&why))?;
        let greeting = Greeting { hello: Some(hello_of_stranger(own)), ..Greeting::default() };
        let mut client = PeerClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES);
        let refused = |status: tonic::Status| match status.code() {
            tonic::Code::PermissionDenied => {
                format!("it knows no server with the certificate of {own} yet")
            }
            _ => describe(&status),
        };
        let answer = client.greet(greeting).await.map_err(refused)?.into_inner();
        let card: FormationState =
            postcard::from_bytes(&answer.card).map_err(|why| why.to_string())?;
        let first = card.membership.and_then(|own| own.charter.catalog.layout().cloned());
        let layout = answer.hello.as_ref().and_then(changed_layout).or(first);
        layout.ok_or_else(|| "its cluster has not formed, or has not been upgraded".to_owned())
    };
    timeout(DIAL_PATIENCE, ask).await.unwrap_or_else(|_| Err("it does not answer".into()))
}

impl Network {
    /// Each call makes a new connection, and so resolves the peer's name again.
    async fn connect(&self, peer: ServerId) -> Result<PeerClient<Channel>, String> {
        let name = self.layout().name(peer);
        let endpoint = endpoint(self.address(peer), Some(name), self.tls.as_deref())?
            .tcp_nodelay(true)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(
                KEEPALIVE_INTERVAL * self.layout().servers().count().div_ceil(8) as u32,
            )
            .keep_alive_timeout(KEEPALIVE_PATIENCE);
        let channel = endpoint.connect().await.map_err(|error| describe(&error))?;
        Ok(PeerClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES))
    }

    async fn patiently<T>(
        &self,
        peer: ServerId,
        work: impl Future<Output = Result<T, String>>,
    ) -> Result<T, String> {
        let most = if self.tls.is_some() { MOST_PATIENCE_FACTOR } else { 1 };
        let patience = DIAL_PATIENCE * self.layout().servers().count().div_ceil(4).min(most) as u32;
        let result =
            timeout(patience, work).await.unwrap_or_else(|_| Err("it does not answer".into()));
        result.map_err(|why| format!("{}: {why}", self.address(peer)))
    }

    fn check_answer(&self, peer: ServerId, hello: Option<&Hello>) -> Result<(), String> {
        let (hello, name) = (hello.ok_or("it did not say who it is")?, self.layout().name(peer));
        self.check_hello(hello)?;
        match self.identify(hello)? {
            sender if sender == peer => Ok(()),
            sender => Err(format!("expected {name}, and found {}", self.layout().name(sender))),
        }
    }

    /// Asks a peer for its formation, and for its layout if that has changed.
    pub async fn greet(&self, peer: ServerId) -> Result<(FormationState, Option<Layout>), String> {
        let greet = async {
            let greeting = Greeting {
                hello: Some(self.hello(self.layout().name(peer), Lane::Control)),
                ..Greeting::default()
            };
            let route = &self.routes[peer];
            let kept = route.greeter.lock().take();
            let mut client = match kept {
                Some(client) => client,
                None => self.connect(peer).await?,
            };
            let answer =
                client.greet(greeting).await.map_err(|status| describe(&status))?.into_inner();
            self.check_answer(peer, answer.hello.as_ref())?;
            *route.greeter.lock() = Some(client);
            let card = postcard::from_bytes(&answer.card)
                .map_err(|error| format!("its greeting is malformed: {error}"))?;
            Ok((card, answer.hello.as_ref().and_then(changed_layout)))
        };
        self.patiently(peer, greet).await
    }

    async fn open_lane(
        &self,
        member: &Member,
        peer: ServerId,
        lane: Lane,
    ) -> Result<(Lane, Drain, Streaming<Frame>), String> {
        let mut client = self.connect(peer).await?;
        let drain = self.routes[peer].dialled[lane as usize].open();
        let outgoing =
            member.outgoing(peer, self.hello(self.layout().name(peer), lane), drain.clone());
        let mut frames =
            client.link(outgoing).await.map_err(|status| describe(&status))?.into_inner();
        let first = frames.message().await.map_err(|status| describe(&status))?;
        self.check_answer(peer, first.and_then(|frame| frame.hello).as_ref())?;
        Ok((lane, drain, frames))
    }

    /// The lanes stand and fall together, so that a heartbeat vouches for all of them.
    pub(super) async fn keep_dialling(&self, member: Member, peer: ServerId) {
        let route = &self.routes[peer];
        route.greeter.lock().take();
        let mut backoff = FIRST_BACKOFF;
        loop {
            let lanes = try_join_all(Lane::ALL.map(|lane| self.open_lane(&member, peer, lane)));
            let problem = match self.patiently(peer, lanes).await {
                Ok(lanes) => {
                    backoff = FIRST_BACKOFF;
                    let silent = route.silent.notified();
                    member.server.links.connected(peer);
                    let (member, latency) = (&member, self.latency_to(peer));
                    let readers = lanes.into_iter().map(|(lane, drain, frames)| {
                        Box::pin(async move {
                            (member.take_in(peer, lane, frames, latency).await, drain).0
                        })
                    });
                    tokio::select! {
                        (problem, ..) = select_all(readers) => problem,
                        () = silent => "it went silent".to_owned(),
                    }
                }
                Err(problem) => problem,
            };
            member.server.links.disconnected(peer, problem);
            timeout(backoff, route.alive.notified()).await.ok();
            backoff = (backoff * 2).min(LONGEST_BACKOFF);
        }
    }
}

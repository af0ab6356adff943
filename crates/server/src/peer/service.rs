//! The gRPC service that peers dial.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use quorate_model::ServerId;
use quorate_replication::message::Lane;
use quorate_wire::peer::peer_server::Peer;
use quorate_wire::peer::{Frame, Greeting, Hello};
use tokio::time::timeout;
use tonic::{Extensions, Request, Response, Status, Streaming};

use super::Network;
use super::hello::cluster_of;
use crate::listen::Connection;

const HELLO_PATIENCE: Duration = Duration::from_secs(5);

pub struct PeerService(pub Arc<Network>);

impl PeerService {
    fn admit(&self, call: &Extensions, hello: Option<&Hello>) -> Result<ServerId, Status> {
        let hello =
            hello.ok_or_else(|| Status::invalid_argument("a peer must first say who it is"))?;
        self.0.check_hello(hello).map_err(Status::failed_precondition)?;
        if call.get::<Arc<Connection>>().is_some_and(|own| self.0.speaks_for(own, &hello.sender)) {
            return self.0.identify(hello).map_err(Status::failed_precondition);
        }
        let name: String = hello.sender.escape_debug().take(128).collect();
        Err(Status::permission_denied(format!(
            "the caller says that it is {name}, and its certificate is another's"
        )))
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    type LinkStream = BoxStream<'static, Result<Frame, Status>>;

    async fn greet(&self, request: Request<Greeting>) -> Result<Response<Greeting>, Status> {
        let (network, peer) =
            (&self.0, self.admit(request.extensions(), request.get_ref().hello.as_ref())?);
        network.routes[peer].alive.notify_one();
        let card = quorate_storage::encode(&network.formation());
        Ok(Response::new(Greeting {
            hello: Some(network.hello(network.layout().name(peer), Lane::Control)),
            card,
        }))
    }

    async fn link(
        &self,
        request: Request<Streaming<Frame>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let (network, (_, call, mut frames)) = (Arc::clone(&self.0), request.into_parts());
        let first = timeout(HELLO_PATIENCE, frames.message()).await.ok().transpose()?;
        let hello = first.flatten().and_then(|frame| frame.hello);
        let peer = self.admit(&call, hello.as_ref())?;
        let sent = hello
            .and_then(|hello| Some((cluster_of(&hello)?, *Lane::ALL.get(hello.lane as usize)?)));
        let (cluster, lane) =
            sent.ok_or_else(|| Status::invalid_argument("a link needs a cluster and a lane"))?;
        *network.dialled_by.lock() = Some(cluster);
        let member = network.member().filter(|member| member.cluster == cluster);
        let member = member.ok_or_else(|| Status::unavailable("it is starting or stopping"))?;
        if !network.layout().has_server(peer) {
            let farewell = Frame {
                hello: Some(network.hello(network.layout().name(peer), lane)),
                ..Frame::default()
            };
            return Ok(Response::new(futures::stream::iter([Ok(farewell)]).boxed()));
        }

        let route = &network.routes[peer];
        route.alive.notify_one();
        let drain = route.accepted[lane as usize].open();
        let outgoing =
            member.outgoing(peer, network.hello(network.layout().name(peer), lane), drain.clone());
        tokio::spawn(async move {
            network
                .closing
                .run_until_cancelled(member.take_in(peer, lane, frames, network.latency_to(peer)))
                .await;
            drop(drain);
        });
        Ok(Response::new(outgoing.map(Ok).boxed()))
    }
}

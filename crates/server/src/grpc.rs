//! The gRPC port: which services it has, and the bounds on each connection.

use std::sync::Arc;
use std::time::Duration;

use futures::stream;
use quorate_model::limits::{self, KIB};
use quorate_wire::peer::peer_server::PeerServer;
use quorate_wire::v1::{admin_server, catalog_server, store_server, tokens_server};
use quorate_wire::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use crate::Error;
use crate::listen::Acceptor;
use crate::peer::PeerService;
use crate::service::{Front, Gate, Service};
use crate::tls::Protocol;

/// A client's library holds further calls back until one ends.
const STREAMS: u32 = 256;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const SERVICES: [&str; 5] = [
    "",
    store_server::SERVICE_NAME,
    catalog_server::SERVICE_NAME,
    admin_server::SERVICE_NAME,
    tokens_server::SERVICE_NAME,
];

pub fn serve(
    listener: TcpListener,
    front: &Arc<Front>,
    health: &HealthReporter,
    closing: CancellationToken,
) -> Result<impl Future<Output = ()> + use<>, Error> {
    let network = &front.network;
    if let Ok(address) = listener.local_addr() {
        let how = if network.tls.is_some() { "with TLS" } else { "without TLS or tokens" };
        tracing::info!("{} listens on {address}, {how}", network.layout.name(network.id));
    }
    let gate = Gate { front: Arc::clone(front), routes: routes(front, health)? };
    let tls = network.tls.clone().map(|tls| (tls, Protocol::Grpc));
    let acceptor = Acceptor::new(listener, tls, Arc::clone(&front.door));
    let incoming = stream::unfold(acceptor, |mut acceptor| async {
        Some((Ok::<_, std::io::Error>(acceptor.next().await), acceptor))
    });
    let server = tonic::transport::Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(STREAMS)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL));
    Ok(async move {
        if let Err(error) =
            server.serve_with_incoming_shutdown(gate, incoming, closing.cancelled()).await
        {
            tracing::error!("the gRPC server has stopped: {error}");
        }
    })
}

fn routes(front: &Arc<Front>, health: &HealthReporter) -> Result<Routes, Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(quorate_wire::v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let broken = |error| Error::Broken(format!("the API's descriptors are unusable: {error}"));
    let (service, peers) = (Service(Arc::clone(front)), PeerService(Arc::clone(&front.network)));
    let health = HealthServer::new(HealthService::from_health_reporter(health.clone()));
    let store = store_server::StoreServer::new(service.clone());
    let routes = Routes::new(store.max_decoding_message_size(limits::MESSAGE_BYTES))
        .add_service(catalog_server::CatalogServer::new(service.clone()))
        .add_service(tokens_server::TokensServer::new(service.clone()))
        .add_service(admin_server::AdminServer::new(service))
        .add_service(PeerServer::new(peers).max_decoding_message_size(limits::MESSAGE_BYTES))
        .add_service(health.max_decoding_message_size(KIB))
        .add_service(reflection().build_v1().map_err(broken)?)
        .add_service(reflection().build_v1alpha().map_err(broken)?);
    Ok(routes.prepare())
}

pub async fn set_health(health: &HealthReporter, status: ServingStatus) {
    for service in SERVICES {
        health.set_service_status(service, status).await;
    }
}

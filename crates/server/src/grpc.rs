//! The API port: which gRPC services it has, beside the HTTP API.

use std::sync::Arc;

use futures::FutureExt;
use quorate_model::limits::{self, KIB};
use quorate_wire::peer::peer_server::PeerServer;
use quorate_wire::v1::{admin_server, catalog_server, store_server, tokens_server};
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use crate::Error;
use crate::listen::{Accepted, Acceptor, STALL_PATIENCE, http1, http2};
use crate::peer::PeerService;
use crate::service::{Auth, Frontend, Service, rest};
use crate::tls::Protocol;

const SERVICES: [&str; 5] = [
    "",
    store_server::SERVICE_NAME,
    catalog_server::SERVICE_NAME,
    admin_server::SERVICE_NAME,
    tokens_server::SERVICE_NAME,
];

pub fn serve(
    listener: TcpListener,
    frontend: &Arc<Frontend>,
    health: &HealthReporter,
    closing: CancellationToken,
) -> Result<impl Future<Output = ()> + use<>, Error> {
    let network = &frontend.network;
    if let Ok(address) = listener.local_addr() {
        let how = if network.tls.is_some() { "with TLS" } else { "without TLS or tokens" };
        tracing::info!("{} listens on {address}, {how}", network.layout().name(network.id));
    }
    let service = Service(Arc::clone(frontend));
    let store =
        store_server::StoreServer::new(service).max_decoding_message_size(limits::MESSAGE_BYTES);
    let auth =
        Arc::new(Auth { frontend: Arc::clone(frontend), store, routes: routes(frontend, health)? });
    let tls = network.tls.clone().map(|tls| (tls, Protocol::Grpc));
    let mut acceptor = Acceptor::new(listener, tls, Arc::clone(&frontend.limiter));
    Ok(async move {
        let connections = TaskTracker::new();
        while let Some(accepted) = closing.run_until_cancelled(acceptor.next()).await {
            connections.spawn(converse(accepted, Arc::clone(&auth), closing.clone()));
        }
        drop(acceptor);
        connections.close();
        connections.wait().await;
    })
}

/// tonic's own server would put several layers around every call, which a small read would feel.
async fn converse(mut accepted: Accepted, auth: Arc<Auth>, closing: CancellationToken) {
    let first_bytes = timeout(STALL_PATIENCE, accepted.speaks_http1());
    let Some(Ok(Ok(is_http1))) = closing.run_until_cancelled(first_bytes).await else { return };

    let connection = Arc::clone(&accepted.connection);
    let rest = |request| {
        rest::handle(Arc::clone(&auth.frontend), request, Arc::clone(&connection)).boxed()
    };
    let either = |request| match rest::takes(&request) {
        true => rest(request).left_future(),
        false => Arc::clone(&auth).handle(request, Arc::clone(&connection)).right_future(),
    };
    let served = match is_http1 {
        true => {
            Box::pin(http1::serve(accepted, closing, rest)).await.map_err(|why| why.to_string())
        }
        false => http2::serve(accepted, closing, either).await.map_err(|why| why.to_string()),
    };
    if let Err(error) = served {
        tracing::debug!("a connection from {} has failed: {error}", connection.from);
    }
}

/// Every service but the store.
fn routes(frontend: &Arc<Frontend>, health: &HealthReporter) -> Result<Routes, Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(quorate_wire::v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let broken = |error| Error::Broken(format!("the API's descriptors are unusable: {error}"));
    let (service, peers) =
        (Service(Arc::clone(frontend)), PeerService(Arc::clone(&frontend.network)));
    let health = HealthServer::new(HealthService::from_health_reporter(health.clone()));
    let routes = Routes::new(catalog_server::CatalogServer::new(service.clone()))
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

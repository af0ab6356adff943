//! What every gRPC call passes before its body is read. A method that is not listed here needs an
//! admin token, so a new one can't be left open by mistake. One that the protos don't have reaches
//! no service.

use crate::descriptors::ACCEPTED_PER_PEER;
use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::{Arc, LazyLock};

use futures::future::BoxFuture;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use hyper::{HeaderMap, Request, Response};
use prost::Message;
use prost_types::FileDescriptorSet;
use quorate_model::{Failure, Reason};
use quorate_replication::TraceId;
use quorate_wire::v1::store_server::StoreServer;
use quorate_wire::{TRACE_ID_HEADER, status_from_failure};
use tokio::time::Instant;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::{Service as _, ServiceExt};

use super::buffers::Charge;
use super::caller::{Caller, unauthenticated};
use super::{Frontend, START_PATIENCE, Service, buffers};
use crate::listen::Connection;
use crate::secret;

const TRACE_ID: HeaderName = HeaderName::from_static(TRACE_ID_HEADER);
const STORE: &str = "/quorate.v1.Store/";
const STATUS: &str = "/quorate.v1.Admin/Status";
const CREATE_TOKEN: &str = "/quorate.v1.Tokens/CreateToken";

/// The path of every method in the protos.
static METHODS: LazyLock<HashSet<String>> = LazyLock::new(|| {
    let mut paths = HashSet::new();
    for descriptors in [quorate_wire::v1::DESCRIPTORS, quorate_wire::peer::DESCRIPTORS] {
        for file in FileDescriptorSet::decode(descriptors).expect("the build wrote them").file {
            for service in &file.service {
                let path =
                    |method: &str| format!("/{}.{}/{method}", file.package(), service.name());
                paths.extend(service.method.iter().map(|method| path(method.name())));
            }
        }
    }
    paths
});

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    Nothing,
    PeerCertificate,
    /// The method itself checks the rights to each relation.
    Token,
    AdminToken,
    /// There is no such method. Any token may learn that, so that a later client can fall back.
    Unimplemented,
}

impl Need {
    pub fn of(path: &str) -> Self {
        match path.trim_start_matches('/').split_once('/').unwrap_or_default() {
            ("grpc.health.v1.Health", _) => Self::Nothing,
            (
                "quorate.v1.Store",
                "Read" | "Scan" | "Write" | "DeleteWhere" | "Transact" | "Watch" | "Pipeline",
            )
            | ("quorate.v1.Catalog", "ListRelations" | "DescribeRelation")
            | (
                "grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection",
                _,
            ) => Self::Token,
            _ if !METHODS.contains(path) => Self::Unimplemented,
            ("quorate.peer.v1.Peer", _) => Self::PeerCertificate,
            _ => Self::AdminToken,
        }
    }
}

pub struct Auth {
    pub frontend: Arc<Frontend>,
    /// It is kept apart from the routes, since their router would be a good part of a read's cost.
    pub store: StoreServer<Service>,
    pub routes: Routes,
}

impl Auth {
    pub async fn handle(
        self: Arc<Self>,
        mut request: Request<Body>,
        connection: Arc<Connection>,
    ) -> Result<Response<Body>, Infallible> {
        let need = Need::of(request.uri().path());
        match need {
            Need::Nothing => return self.route(request).await,
            Need::PeerCertificate if self.frontend.network.was_ever_member(&connection) => {
                let peers = self.frontend.network.layout().servers().count() - 1;
                connection.admit_as_peer(peers * ACCEPTED_PER_PEER);
                request.extensions_mut().insert(connection);
                return self.route(request).await;
            }
            Need::PeerCertificate => {
                let message = "only a server's certificate opens the peer service";
                return Ok(self.refuse(&connection, Failure::new(Reason::Denied, message)));
            }
            Need::Token | Need::AdminToken | Need::Unimplemented => {}
        }
        let trace_id = trace_id(request.headers());
        let path = request.uri().path();
        // Whoever has a server's key can do anything as a peer, so it is the way back in.
        let recovering = path == CREATE_TOKEN && self.frontend.network.is_member(&connection);
        let headers = (!recovering).then_some(request.headers());
        let caller = self.frontend.admit_caller(&connection, trace_id, headers, (need, path)).await;
        let mut response = match caller {
            Ok(_) if need == Need::Unimplemented => {
                Status::unimplemented("this release has no such method").into_http()
            }
            Ok(caller) => {
                request.headers_mut().remove(AUTHORIZATION);
                request.extensions_mut().insert(caller);
                let paced = |body| buffers::paced(Arc::clone(&self.frontend), connection, body);
                trace_id.follow(self.route(request.map(paced))).await?
            }
            Err(failure) => self.refuse(&connection, failure),
        };
        finish(&mut response, trace_id);
        Ok(response)
    }

    fn route(
        &self,
        request: Request<Body>,
    ) -> BoxFuture<'static, Result<Response<Body>, Infallible>> {
        if request.uri().path().starts_with(STORE) {
            // It is always ready.
            self.store.clone().call(request)
        } else {
            Box::pin(self.routes.clone().oneshot(request))
        }
    }

    fn refuse(&self, connection: &Connection, failure: Failure) -> Response<Body> {
        self.frontend.note_refusal(connection, &failure);
        status_from_failure(failure).into_http()
    }
}

/// Charges for the body of an answer, and adds its trace id.
pub(super) fn finish(response: &mut Response<Body>, trace_id: TraceId) {
    if let Some(charge) = response.extensions_mut().remove::<Charge>() {
        *response.body_mut() = charge.apply(std::mem::take(response.body_mut()));
    }
    let mut value = HeaderValue::try_from(trace_id.to_string()).expect("digits suit a header");
    // That keeps it out of HTTP/2's table of headers, where it would only displace others.
    value.set_sensitive(true);
    response.headers_mut().insert(TRACE_ID, value);
}

/// The caller's own, or a new one.
pub(super) fn trace_id(headers: &HeaderMap) -> TraceId {
    let given = headers.get(TRACE_ID).and_then(|value| value.to_str().ok());
    let given = given.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    TraceId(given.unwrap_or_else(|| fastrand::u64(1..)))
}

impl Frontend {
    /// Checks the token in `headers`, unless there are none to check, and the cap on connections.
    pub(super) async fn admit_caller(
        &self,
        connection: &Arc<Connection>,
        trace_id: TraceId,
        headers: Option<&HeaderMap>,
        (need, path): (Need, &str),
    ) -> Result<Caller, Failure> {
        let mut caller =
            Caller { connection: Arc::clone(connection), trace_id, token_sha256: None };
        if let Some(headers) = headers.filter(|_| self.network.tls.is_some()) {
            caller.token_sha256 = secret::of_bearer(headers);
            Box::pin(self.authenticate(&caller, need, path)).await?;
        }
        connection.admit_as_client().map(|()| caller)
    }

    pub(super) fn note_refusal(&self, connection: &Connection, failure: &Failure) {
        tracing::debug!("a call from {} is refused: {failure}", connection.from);
        self.meters.count_refused_call(failure.reason);
    }

    async fn authenticate(&self, caller: &Caller, need: Need, path: &str) -> Result<(), Failure> {
        let sha256 = caller.token_sha256.as_ref().ok_or_else(|| {
            Failure::new(Reason::Unauthenticated, "this cluster needs a token, and none was sent")
        })?;
        let deadline = Instant::now() + START_PATIENCE;
        // Until the catalog is open, the token in the cluster file may learn what the start waits for.
        let may_watch = || self.network.config.catalog.token(sha256).is_some();
        let home = match self.home.get() {
            Some(home) => home,
            None if may_watch() && path == STATUS => return Ok(()),
            None if may_watch() => self.home(deadline).await?,
            None => self
                .home(deadline)
                .await
                .map_err(|_| self.not_ready("can't check tokens until it has started"))?,
        };
        if home.server.catalog.current().token(sha256).is_none() {
            home.server.catalog.catch_up(deadline).await;
        }
        match need {
            Need::Token | Need::Unimplemented => {
                home.server.catalog.current().token(sha256).map(drop).ok_or_else(unauthenticated)
            }
            _ => caller.check_admin(&home.server.catalog.current()),
        }
    }

    /// Whether a token, with any rights or none, is valid now.
    pub fn knows_token(&self, sha256: &str) -> bool {
        match self.home.get() {
            Some(home) => home.server.catalog.current().token(sha256).is_some(),
            None => self.network.config.catalog.token(sha256).is_some(),
        }
    }
}

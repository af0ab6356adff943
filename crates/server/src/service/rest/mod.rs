//! The HTTP and JSON API, which shares its port with gRPC.
//!
//! It only translates. A request passes the guard against browsers, and then the same check of its
//! token and its connection as a gRPC call. Its JSON becomes a message of `quorate.v1`, and the
//! gRPC method is called in-process. So rights, limits, admission and metrics have one copy.
//!
//! `openapi.json` is kept by hand. A test holds it to the routes, and CI to the answers.

mod body;
mod browser_guard;
mod call;
mod error;
mod object;
mod query;
mod relations;
mod response;
mod retry;
mod routes;
mod row_input;
mod row_output;
mod rows;
mod transactions;
mod watch;

use std::convert::Infallible;
use std::sync::Arc;

use hyper::body::Body as _;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, Version};
use quorate_model::Failure;
use quorate_replication::TraceId;
use tonic::body::Body;

use self::call::Call;
use self::error::{Error, Result};
use self::query::Query;
use self::routes::{Route, Target};
use super::auth::{self, Need};
use super::{Frontend, Service};
use crate::listen::Connection;

/// For a request whose relation is altered between its translation and its admission.
const ATTEMPTS: usize = 3;

/// Whether a request over HTTP/2 is for this API. Every gRPC call is a POST to a service's name.
pub fn takes(request: &Request<Body>) -> bool {
    let path = request.uri().path();
    // gRPC refuses an unknown method with the status 200, which would pass a mistyped write as done.
    let is_astray = || {
        let kind = request.headers().get(header::CONTENT_TYPE);
        kind.is_some_and(|kind| !kind.as_bytes().starts_with(b"application/grpc"))
            && Need::of(path) == Need::Unimplemented
    };
    request.method() != Method::POST || path.starts_with("/v1/") || is_astray()
}

pub async fn handle(
    frontend: Arc<Frontend>,
    request: Request<Body>,
    connection: Arc<Connection>,
) -> Result<Response<Body>, Infallible> {
    let (head, mut body) = request.into_parts();
    let trace_id = auth::trace_id(&head.headers);
    let (is_head, is_http1) = (head.method == Method::HEAD, head.version < Version::HTTP_2);
    let answer = trace_id.follow(answer(frontend, head, &mut body, connection, trace_id)).await;
    let mut response = answer.unwrap_or_else(Error::into_response);

    auth::finish(&mut response, trace_id);
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    browser_guard::forbid_embedding(response.headers_mut());
    // No request can follow a body that is left unread, and the client must know before it sends one.
    if is_http1 && !body.is_end_stream() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    if is_head {
        *response.body_mut() = Body::empty();
    }
    Ok(response)
}

async fn answer(
    frontend: Arc<Frontend>,
    head: Parts,
    body: &mut Body,
    connection: Arc<Connection>,
    trace_id: TraceId,
) -> Result<Response<Body>> {
    let refused = |failure: &_| frontend.note_refusal(&connection, failure);
    browser_guard::check(&frontend.network, &head).inspect_err(refused)?;
    let (route, target) = routes::find(&head.method, head.uri.path())?;
    let rpc = (Need::of(route.rpc), route.rpc);
    let caller = frontend.admit_caller(&connection, trace_id, Some(&head.headers), rpc).await;
    let caller = caller.inspect_err(refused)?;

    let relation = target.relation.clone();
    let answer = async {
        let query = Query::parse(head.uri.query().unwrap_or_default(), route.parameters)?;
        refuse_preconditions(&head)?;
        let body = body::receive(&frontend, &connection, &head.headers, body, route).await?;
        let Target { relation, key } = target;
        let key = key.unwrap_or_else(|| query.all(query::KEY));
        let (service, deadline) = (Service(Arc::clone(&frontend)), query.deadline()?);
        let Parts { method, headers, .. } = head;
        let call = Call { service, caller, method, relation, key, query, headers, body, deadline };
        run(route, &call).await
    };
    answer.await.inspect_err(|error| count(&frontend, route, &relation, error))
}

/// To pass over one would overwrite what its client means to keep. A read can safely do so.
fn refuse_preconditions(head: &Parts) -> Result<(), Failure> {
    let names = [header::IF_MATCH, header::IF_NONE_MATCH, header::IF_UNMODIFIED_SINCE];
    match names.iter().find(|name| head.headers.contains_key(*name)) {
        Some(name) if !head.method.is_safe() => Err(Failure::bad_input(format!(
            "the header {name} is not supported; for a write with a condition, POST to /v1/transactions"
        ))),
        _ => Ok(()),
    }
}

async fn run(route: &Route, call: &Call) -> Result<Response<Body>> {
    for _ in 1..ATTEMPTS {
        match (route.handler)(call).await {
            Err(error) if error.is_stale_schema() => {}
            answer => return answer,
        }
    }
    (route.handler)(call).await
}

/// Counts a request that failed before it reached the service, as the service would have.
fn count(frontend: &Frontend, route: &Route, relation: &str, error: &Error) {
    if let (Some(kind), Some(home), false) =
        (route.kind(), frontend.opened_home(), error.is_counted)
    {
        let catalog = home.server.catalog.current();
        frontend.series(&catalog, kind, (relation, "")).count(Some(&error.failure));
    }
}

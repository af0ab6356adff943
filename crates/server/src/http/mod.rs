//! The status port: the status page, `/metrics`, `/livez` and `/readyz`. It changes nothing, and
//! shows no rows. Beyond loopback, a cluster with TLS uses it here too, and asks for a token.

mod overview;

use std::sync::{Arc, LazyLock};

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{self, HeaderValue};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;

use crate::listen::{Acceptor, ConnectionLimiter, is_loopback};
use crate::service::Frontend;
use crate::tls::Protocol;
use crate::{metrics, secret};

/// Its parts share one scope.
const SCRIPT: &str = concat!(
    "\"use strict\";\n",
    include_str!("page/dom.js"),
    include_str!("page/words.js"),
    include_str!("page/cluster.js"),
    include_str!("page/problems.js"),
    include_str!("page/map.js"),
    include_str!("page/charts.js"),
    include_str!("page/servers.js"),
    include_str!("page/relations.js"),
    include_str!("page/moves.js"),
    include_str!("page/main.js"),
);

/// The page, and the policy under which it runs its own script and nothing else.
static PAGE: LazyLock<(String, String)> = LazyLock::new(|| {
    let html = include_str!("page/page.html")
        .replace("/* page.css */", include_str!("page/page.css"))
        .replace("/* page.js */", SCRIPT);
    let hash = base64::engine::general_purpose::STANDARD.encode(Sha256::digest(SCRIPT));
    let policy = format!(
        "default-src 'none'; script-src 'sha256-{hash}'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; form-action 'none'; base-uri 'none'"
    );
    (html, policy)
});

pub async fn serve(listener: TcpListener, frontend: Arc<Frontend>) {
    let Ok(address) = listener.local_addr() else { return };
    let tls = frontend.network.tls.clone().filter(|_| !is_loopback(&address));
    let mut router =
        Router::new().route("/metrics", get(scrape)).route("/page.json", get(page_data));
    if tls.is_some() {
        router =
            router.route_layer(middleware::from_fn_with_state(Arc::clone(&frontend), need_token));
    }
    let router = router
        .route("/", get(page))
        .route("/livez", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .layer(middleware::map_response(never_cached))
        .with_state(Arc::clone(&frontend));
    tracing::info!(
        "the status page is at {}://{address}/",
        if tls.is_some() { "https" } else { "http" }
    );
    let limiter = ConnectionLimiter::new(frontend.descriptors.http);
    let acceptor = Acceptor::new(listener, tls.map(|tls| (tls, Protocol::Http)), limiter);
    axum::serve(acceptor, router).await.ok();
}

async fn need_token(
    State(frontend): State<Arc<Frontend>>,
    request: Request,
    next: Next,
) -> Response {
    if secret::of_bearer(request.headers()).is_some_and(|sha256| frontend.knows_token(&sha256)) {
        return next.run(request).await;
    }
    let advice = "send a token of this cluster in an `Authorization: Bearer` header\n";
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], advice).into_response()
}

async fn never_cached(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

async fn page() -> impl IntoResponse {
    ([(header::CONTENT_SECURITY_POLICY, PAGE.1.as_str())], Html(PAGE.0.as_str()))
}

async fn page_data(State(frontend): State<Arc<Frontend>>) -> impl IntoResponse {
    Json(overview::overview(&frontend).await)
}

async fn readiness(State(frontend): State<Arc<Frontend>>) -> impl IntoResponse {
    if frontend.is_ready() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "it is starting or stopping\n")
    }
}

async fn scrape(State(frontend): State<Arc<Frontend>>) -> Response {
    match tokio::task::spawn_blocking(|| metrics::prometheus_text(frontend)).await {
        Ok(Ok(text)) => {
            ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
                .into_response()
        }
        _ => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

//! One connection to one server.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::limits;
use quorate_wire::v1::admin_client::AdminClient;
use quorate_wire::v1::catalog_client::CatalogClient;
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use quorate_wire::v1::store_client::StoreClient;
use quorate_wire::v1::tokens_client::TokensClient;
use quorate_wire::v1::{PipelineResponse, StatusRequest, StatusResponse};
use quorate_wire::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES};
use tokio::time::{Instant, timeout_at};
use tonic::codegen::http::uri::{Authority, PathAndQuery};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use super::pipeline::{Pipeline, PipelineCodec, Requests};
use super::{Settings, server_timeout};
use crate::error::{root_cause, trace_id_in};
use crate::{Error, ErrorKind, Reason, Result};

/// Each scan whose reader pauses fills a stream's window. With this many times the usual window for
/// the connection, they leave room for the pipeline. A window costs no memory until it is filled.
const CONNECTION_WINDOWS: u32 = 32;

/// A server takes 256 calls at once on a connection.
const WATCHES_PER_CONNECTION: usize = 250;

/// A server that is starting takes a while to say so. Callers still keep to their own deadlines.
const SHORTEST_GREETING_PATIENCE: Duration = Duration::from_secs(3);

/// How to reach an endpoint.
#[derive(Clone)]
pub(super) struct Address {
    pub text: String,
    endpoint: Endpoint,
    authorization: Option<AsciiMetadataValue>,
    tls: bool,
    patience: Duration,
}

impl Address {
    pub fn new(text: &str, settings: &Settings) -> Result<Self> {
        let text = text.trim();
        let refuse = || {
            Error::bad_input(format!(
                "{text:?} is not an endpoint: write HOST:PORT, such as 127.0.0.1:7401"
            ))
        };
        let authority: Authority = text.parse().map_err(|_| refuse())?;
        if authority.port_u16().is_none() || authority.host().is_empty() || text.contains('@') {
            return Err(refuse());
        }
        let tls = settings.ca_certificate.is_some();
        let scheme = if tls { "https" } else { "http" };
        // A silent home is given up while a call still has time to try another.
        let ping = (settings.timeout / 5).clamp(Duration::from_millis(250), Duration::from_secs(2));
        let patience = (settings.timeout / 5 * 2).clamp(Duration::from_secs(1), 4 * ping);
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{text}"))
            .map_err(|_| refuse())?
            .tcp_nodelay(true)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOWS * CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(ping)
            .keep_alive_timeout(patience);
        if let Some(pem) = &settings.ca_certificate {
            endpoint = with_tls(endpoint, pem, authority.host())?;
        }
        let authorization = settings.token.as_deref().map(bearer).transpose()?;
        let authorization = authorization.filter(|_| tls || is_loopback(authority.host()));
        Ok(Self {
            text: text.to_owned(),
            endpoint,
            authorization,
            tls,
            patience: (ping + patience).max(SHORTEST_GREETING_PATIENCE),
        })
    }

    /// Asks on a connection of its own, since a server without a cluster opens no pipeline.
    pub async fn status(&self) -> Option<StatusResponse> {
        let mut admin = AdminClient::new(self.endpoint.connect().await.ok()?);
        Some(admin.status(self.request(StatusRequest {})).await.ok()?.into_inner())
    }

    fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    pub fn unreachable(&self, why: impl std::fmt::Display) -> Error {
        Error::new(Reason::Unreachable, format!("{}: {why}", self.text))
    }
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    address.map_or(host.eq_ignore_ascii_case("localhost"), |address| address.is_loopback())
}

fn with_tls(endpoint: Endpoint, pem: &[u8], host: &str) -> Result<Endpoint> {
    let refuse = |why: &str| Error::bad_input(format!("the CA certificate can't be used: {why}"));
    if !String::from_utf8_lossy(pem).contains("-----BEGIN CERTIFICATE-----") {
        return Err(refuse("it has no BEGIN CERTIFICATE line; give a PEM file, such as ca.pem"));
    }
    let config = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(pem))
        .domain_name(host.trim_matches(['[', ']']));
    endpoint.tls_config(config).map_err(|error| refuse(&root_cause(&error)))
}

fn bearer(token: &str) -> Result<AsciiMetadataValue> {
    let mut value: AsciiMetadataValue = format!("Bearer {}", token.trim())
        .parse()
        .map_err(|_| Error::bad_input("the token has characters that no token has"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// A server that has welcomed us.
pub(crate) struct Home {
    /// Of its data centre.
    pub name: String,
    pub(super) cluster_id: String,
    /// The addresses of its data centre's other servers.
    neighbours: Vec<String>,
    /// Its place in the client's list of endpoints.
    pub(super) index: usize,
    address: Address,
    channel: Channel,
    /// Watches have connections of their own, so that they never hold up a call. Each holds a clone.
    watch_channels: Mutex<Vec<Arc<Channel>>>,
    pipeline: Arc<Pipeline>,
}

impl Home {
    pub(super) async fn connect(address: &Address, index: usize) -> Result<Self> {
        let greeting = tokio::time::timeout(address.patience, Self::greet(address, index)).await;
        greeting.map_err(|_| address.unreachable(format!("no answer in {:?}", address.patience)))?
    }

    async fn greet(address: &Address, index: usize) -> Result<Self> {
        let failed = |error| address.unreachable(root_cause(&error));
        let refused = |status: tonic::Status| {
            let error = Error::from_status(&status, &address.text).unknown(false);
            match (error.kind(), error.reason()) {
                (ErrorKind::Denied, _) | (_, Reason::NotReady) => error,
                (_, Reason::Unreachable) if !address.tls => address.unreachable(
                    "it hung up without a greeting; if it uses TLS, give its CA certificate",
                ),
                _ => address.unreachable(error),
            }
        };
        let channel = address.endpoint.connect().await.map_err(failed)?;
        let mut grpc = tonic::client::Grpc::new(channel.clone())
            .max_decoding_message_size(limits::MESSAGE_BYTES);
        grpc.ready().await.map_err(failed)?;
        let mut home = Self {
            name: String::new(),
            cluster_id: String::new(),
            neighbours: Vec::new(),
            index,
            address: address.clone(),
            channel,
            watch_channels: Mutex::default(),
            pipeline: Pipeline::new(&address.text),
        };
        let requests = address.request(Requests(Arc::clone(&home.pipeline)));
        let path = PathAndQuery::from_static("/quorate.v1.Store/Pipeline");
        let call = grpc.streaming(requests, path, PipelineCodec).await;
        let (metadata, mut responses, _) = call.map_err(refused)?.into_parts();
        home.pipeline.trace_id.get_or_init(|| trace_id_in(&metadata));
        let Some(PipelineResponse { response: Some(Response::Welcome(welcome)), .. }) =
            responses.message().await.map_err(refused)?
        else {
            return Err(address.unreachable("it sent no welcome, so it may be stopping"));
        };
        (home.name, home.cluster_id, home.neighbours) =
            (welcome.home, welcome.cluster_id, welcome.neighbours);
        tokio::spawn(Arc::clone(&home.pipeline).receive(responses));
        Ok(home)
    }

    /// As it last named them.
    pub(super) fn neighbours(&self) -> &[String] {
        self.pipeline.last_neighbours.get().unwrap_or(&self.neighbours)
    }

    pub fn endpoint(&self) -> &str {
        &self.address.text
    }

    pub(super) fn is_open(&self) -> bool {
        self.pipeline.is_open()
    }

    pub(super) fn silence(&self) -> Duration {
        self.pipeline.silence()
    }

    pub(super) fn retire(&self) {
        self.pipeline.retire();
    }

    pub(super) fn call(
        &self,
        request: Arc<Request>,
        deadline: Instant,
    ) -> impl Future<Output = Result<Response>> {
        self.pipeline.call(request, deadline)
    }

    /// Waits for a step of a call that is not on the pipeline.
    pub async fn finish<T>(
        &self,
        step: impl Future<Output = Result<T, tonic::Status>>,
        deadline: Instant,
    ) -> Result<T> {
        match timeout_at(deadline, step).await {
            Ok(answer) => answer.map_err(|status| Error::from_status(&status, self.endpoint())),
            Err(_) => Err(Error::silence(self.endpoint()).unknown(true)),
        }
    }

    /// A request for a stream, which has no deadline as a whole.
    pub fn open_request<T>(&self, message: T) -> tonic::Request<T> {
        self.address.request(message)
    }

    pub fn request<T>(&self, message: T, deadline: Instant) -> tonic::Request<T> {
        let mut request = self.open_request(message);
        request.set_timeout(server_timeout(deadline.saturating_duration_since(Instant::now())));
        request
    }

    pub fn store(&self) -> StoreClient<Channel> {
        StoreClient::new(self.channel.clone()).max_decoding_message_size(limits::MESSAGE_BYTES)
    }

    /// Keep it for as long as the watch is open.
    pub fn watch_channel(&self) -> Arc<Channel> {
        let mut channels = self.watch_channels.lock();
        channels
            .iter()
            .find(|own| Arc::strong_count(own) <= WATCHES_PER_CONNECTION)
            .cloned()
            .unwrap_or_else(|| {
                let channel = Arc::new(self.address.endpoint.connect_lazy());
                channels.push(Arc::clone(&channel));
                channel
            })
    }

    pub fn catalog(&self) -> CatalogClient<Channel> {
        CatalogClient::new(self.channel.clone()).max_decoding_message_size(limits::MESSAGE_BYTES)
    }

    pub fn tokens(&self) -> TokensClient<Channel> {
        TokensClient::new(self.channel.clone()).max_decoding_message_size(limits::MESSAGE_BYTES)
    }

    pub fn admin(&self) -> AdminClient<Channel> {
        AdminClient::new(self.channel.clone()).max_decoding_message_size(limits::MESSAGE_BYTES)
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.retire();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_never_leaves_the_machine_in_clear() {
        let (timeout, token) = (Duration::from_secs(1), Some("secret".to_owned()));
        let settings =
            Settings { endpoints: Vec::new(), timeout, ca_certificate: None, token, direct: true };
        let is_sent = |to| Address::new(to, &settings).unwrap().authorization.is_some();
        assert_eq!(["127.0.0.1:1", "[::1]:1", "localhost:1"].map(is_sent), [true; 3]);
        assert_eq!(["192.0.2.1:1", "localhost.example:1"].map(is_sent), [false; 2]);
    }
}

//! A client of the HTTP API, which sends a path just as it is given.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::header::{CONTENT_TYPE, HOST, HeaderName};
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use quorate_tests::{PATIENCE, Server};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

#[derive(Clone)]
pub struct Api {
    address: SocketAddr,
    is_http2: bool,
    ca: Option<String>,
    headers: HeaderMap,
}

impl Api {
    pub fn at(address: SocketAddr) -> Self {
        Self { address, is_http2: false, ca: None, headers: HeaderMap::new() }
    }

    pub fn of(server: &Server) -> Self {
        Self::at(server.address())
    }

    /// One for HTTP/1.1, and one for HTTP/2.
    pub fn both_versions(&self) -> [Self; 2] {
        [false, true].map(|is_http2| Self { is_http2, ..self.clone() })
    }

    pub fn tls(self, ca: String) -> Self {
        Self { ca: Some(ca), ..self }
    }

    #[must_use]
    pub fn with(&self, header: &'static str, value: &str) -> Self {
        let mut api = self.clone();
        api.headers.insert(HeaderName::from_static(header), value.parse().unwrap());
        api
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send("GET", path, "").await
    }

    /// A path that does not begin with a slash is within `/v1/relations/`.
    pub async fn send(&self, method: &str, path: &str, body: impl ToString) -> Answer {
        let (head, body) = self.open(method, path, body.to_string()).await.into_parts();
        let body = timeout(PATIENCE, body.collect()).await.unwrap().unwrap().to_bytes();
        let text = String::from_utf8(body.into()).unwrap();
        let request = format!("{method} {path:.200}");
        Answer { request, status: head.status.as_u16(), headers: head.headers, text }
    }

    pub async fn watch(&self, path: &str) -> Events {
        self.watch_by("GET", path, "").await
    }

    pub async fn watch_by(&self, method: &str, path: &str, body: impl ToString) -> Events {
        let (head, body) = self.open(method, path, body.to_string()).await.into_parts();
        assert_eq!(head.status, 200, "{path}: {:?}", body.collect().await.unwrap().to_bytes());
        assert_eq!(head.headers[CONTENT_TYPE], "text/event-stream; charset=utf-8");
        Events { body, unread: Vec::new(), last_id: None }
    }

    async fn open(&self, method: &str, path: &str, body: String) -> Response<Incoming> {
        let mut headers = self.headers.clone();
        if !body.is_empty() {
            headers.entry(CONTENT_TYPE).or_insert("application/json".parse().unwrap());
        }
        let host = headers.remove(HOST).unwrap_or(self.address.to_string().parse().unwrap());
        let within = if path.starts_with('/') { "" } else { "/v1/relations/" };
        let uri = if self.is_http2 {
            format!("http://{}{within}{path}", host.to_str().unwrap())
        } else {
            headers.insert(HOST, host);
            format!("{within}{path}")
        };
        let mut request = Request::builder().method(method).uri(uri).body(body.into()).unwrap();
        *request.headers_mut() = headers;

        let socket = TcpStream::connect(self.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let Some(ca) = &self.ca else { return self.exchange(socket, request).await };
        let protocol: &[u8] = if self.is_http2 { b"h2" } else { b"http/1.1" };
        let config = tls_config(ca, protocol);
        let tls = TlsConnector::from(Arc::new(config)).connect(self.address.ip().into(), socket);
        let socket = tls.await.unwrap();
        assert_eq!(socket.get_ref().1.alpn_protocol(), Some(protocol));
        self.exchange(socket, request).await
    }

    async fn exchange(
        &self,
        socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        request: Request<Full<Bytes>>,
    ) -> Response<Incoming> {
        let socket = TokioIo::new(socket);
        let response = if self.is_http2 {
            let (mut sender, work) = http2::handshake(TokioExecutor::new(), socket).await.unwrap();
            tokio::spawn(work);
            timeout(PATIENCE, sender.send_request(request)).await
        } else {
            let (mut sender, work) = http1::handshake(socket).await.unwrap();
            tokio::spawn(work);
            timeout(PATIENCE, sender.send_request(request)).await
        };
        response.expect("an answer in time").unwrap()
    }
}

fn tls_config(ca: &str, protocol: &[u8]) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes()).unwrap()).unwrap();
    #[expect(deprecated, reason = "ring is the provider that the server is built with")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let mut config = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    config
}

pub struct Answer {
    request: String,
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Answer {
    /// Asserts the status, and gives the body.
    #[track_caller]
    pub fn is(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}: {:.500}", self.request, self.text);
        assert_eq!(self.headers[CONTENT_TYPE], "application/json", "{}", self.request);
        serde_json::from_str(&self.text).unwrap()
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        self.is(200)
    }

    /// Asserts that nothing was applied, and that the message has `words` in it.
    #[track_caller]
    pub fn refused(&self, status: u16, reason: &str, words: &str) {
        let error = self.is(status);
        let says_so = error["message"].as_str().unwrap().contains(words);
        assert!(
            error["reason"] == reason && error["outcome"] == "not_applied" && says_so,
            "{} should be refused as {reason}, saying {words:?}: {error}",
            self.request
        );
    }
}

/// Server-sent events.
pub struct Events {
    body: Incoming,
    unread: Vec<u8>,
    pub last_id: Option<String>,
}

impl Events {
    /// The data of the next, or `None` once the stream has ended in good order.
    pub async fn next(&mut self) -> Option<Value> {
        let (mut name, mut data) = (String::new(), None::<Value>);
        loop {
            let line = self.line().await?;
            match line.split_once(": ") {
                Some(("event", text)) => name = text.into(),
                Some(("data", text)) => data = Some(serde_json::from_str(text).unwrap()),
                Some(("id", text)) => self.last_id = Some(text.into()),
                _ if line.is_empty() && data.is_some() => break,
                _ => assert!(line.is_empty() || line.starts_with(':'), "{line}"),
            }
        }
        data.inspect(|data| assert_eq!(data["event"], name))
    }

    /// The next that is no bookmark.
    pub async fn change(&mut self) -> Value {
        let change = async {
            loop {
                let event = self.next().await.expect("the watch has ended");
                if event["event"] != "bookmark" {
                    return event;
                }
            }
        };
        timeout(PATIENCE, change).await.expect("no change has come")
    }

    /// Asserts that the next is a bookmark whose id is its cursor, and gives that.
    pub async fn bookmark(&mut self) -> String {
        let event = self.next().await.expect("the watch has ended");
        assert_eq!(event["event"], "bookmark", "{event}");
        assert_eq!(event["cursor"].as_str(), self.last_id.as_deref());
        self.last_id.clone().unwrap()
    }

    async fn line(&mut self) -> Option<String> {
        let mut searched = 0;
        loop {
            if let Some(at) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                let rest = self.unread.split_off(searched + at + 1);
                let line = String::from_utf8(std::mem::replace(&mut self.unread, rest)).unwrap();
                assert!(
                    !line.contains(['\u{85}', '\u{2028}', '\u{2029}']),
                    "some would split {line}"
                );
                return Some(line.trim_end().into());
            }
            searched = self.unread.len();
            let frame = timeout(PATIENCE, self.body.frame()).await.expect("it has gone quiet")?;
            self.unread.extend_from_slice(frame.unwrap().data_ref().unwrap());
        }
    }
}

/// A connection on which `text` has been sent, whatever that is.
pub async fn raw(address: SocketAddr, text: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(text.as_bytes()).await.unwrap();
    socket
}

/// All that comes until the server closes the connection.
pub async fn until_closed(mut socket: TcpStream) -> String {
    let mut text = String::new();
    timeout(PATIENCE, socket.read_to_string(&mut text)).await.expect("it stays open").unwrap();
    text
}

/// For a path's segment or a parameter's value.
pub fn escaped(text: &str) -> String {
    let escape = |byte: u8| match byte.is_ascii_alphanumeric() {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}

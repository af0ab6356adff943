//! A server's certificates, which are read again whenever their files change.
//!
//! A certificate proves which server its holder is by the DNS name [`identity`]. Addresses
//! play no part in that, so peers may be reached through any name or proxy.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, CertificateError, RootCertStore, ServerConfig};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::Error;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// The name that a server's certificate must have among its subject alternative names.
pub fn identity(server: &str) -> String {
    format!("{server}.dc.quorate.internal")
}

pub fn server_name(server: &str) -> Result<ServerName<'static>, String> {
    ServerName::try_from(identity(server)).map_err(|_| {
        format!(
            "no certificate can name server {server}, since {} is not a DNS name",
            identity(server)
        )
    })
}

/// Whether a certificate that a handshake has verified is that of `server`.
pub fn names(certificate: &CertificateDer<'_>, server: &str) -> bool {
    let parsed = ParsedCertificate::try_from(certificate).ok().zip(server_name(server).ok());
    parsed.is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
}

/// Whether a server could start with these, all in PEM.
pub fn is_usable(ca: &str, certificate: &str, key: &str, server: &str) -> bool {
    let pems = Pems { ca: ca.into(), certificate: certificate.into(), key: key.into() };
    Loaded::new(pems, &Files::default(), server).is_ok()
}

#[derive(Clone, Debug, Default)]
pub struct Files {
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, PartialEq)]
struct Pems {
    ca: Vec<u8>,
    certificate: Vec<u8>,
    key: Vec<u8>,
}

impl Files {
    fn read(&self) -> Result<Pems, String> {
        let read = |path| std::fs::read(path).map_err(|why| blame(path, why));
        Ok(Pems {
            ca: read(&self.ca)?,
            certificate: read(&self.certificate)?,
            key: read(&self.key)?,
        })
    }
}

#[derive(Clone, Copy)]
pub enum Protocol {
    Grpc,
    Http,
}

struct Loaded {
    pems: Pems,
    grpc: TlsAcceptor,
    http: TlsAcceptor,
    expires: Option<UnixTime>,
}

pub struct Tls {
    server: String,
    files: Files,
    loaded: ArcSwap<Loaded>,
}

impl Tls {
    pub fn load(files: Files, server: &str) -> Result<Arc<Self>, Error> {
        let loaded = files.read().and_then(|pems| Loaded::new(pems, &files, server));
        let loaded = ArcSwap::from_pointee(loaded.map_err(Error::Refused)?);
        Ok(Arc::new(Self { server: server.to_owned(), files, loaded }))
    }

    pub fn acceptor(&self, protocol: Protocol) -> TlsAcceptor {
        match protocol {
            Protocol::Grpc => self.loaded.load().grpc.clone(),
            Protocol::Http => self.loaded.load().http.clone(),
        }
    }

    /// Shows this server's certificate at `address`, and accepts only that of `server`. With none, it
    /// accepts one for the host in the address, as a client does.
    pub fn endpoint(
        &self,
        server: Option<&str>,
        address: &str,
    ) -> Result<Endpoint, tonic::transport::Error> {
        let Pems { ca, certificate, key } = &self.loaded.load().pems;
        let config = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(ca))
            .identity(Identity::from_pem(certificate, key));
        let config =
            server.into_iter().fold(config, |config, name| config.domain_name(identity(name)));
        Endpoint::from_shared(format!("https://{address}"))?.tls_config(config)
    }

    /// When the certificate in use expires, in seconds since the Unix epoch.
    pub fn expires(&self) -> Option<u64> {
        self.loaded.load().expires.map(|time| time.as_secs())
    }

    /// Takes up renewed files. Until they are sound together, the ones before stay in use.
    pub async fn watch(self: Arc<Self>) {
        let mut last_problem = None;
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let this = Arc::clone(&self);
            let reloaded = tokio::task::spawn_blocking(move || this.reload()).await;
            let problem = reloaded.ok().and_then(Result::err);
            if let Some(why) = problem.as_ref().filter(|_| problem != last_problem) {
                tracing::warn!("the certificates in use stay, since the files are unusable: {why}");
            }
            last_problem = problem;
        }
    }

    fn reload(&self) -> Result<(), String> {
        let pems = self.files.read()?;
        if pems != self.loaded.load().pems {
            self.loaded.store(Arc::new(Loaded::new(pems, &self.files, &self.server)?));
            tracing::info!("new connections use the renewed certificates");
        }
        Ok(())
    }
}

impl Loaded {
    /// Makes every check that a peer will, so that a mistake shows here and with its file.
    fn new(pems: Pems, files: &Files, server: &str) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        for root in certificates(&pems.ca, &files.ca)? {
            roots.add(root).map_err(|why| blame(&files.ca, why))?;
        }
        let (roots, name) = (Arc::new(roots), server_name(server)?);
        let chain = certificates(&pems.certificate, &files.certificate)?;
        let key = PrivateKeyDer::from_pem_slice(&pems.key)
            .map_err(|_| blame(&files.key, "it holds no unencrypted private key in PEM"))?;
        let servers =
            WebPkiServerVerifier::builder_with_provider(Arc::clone(&roots), provider()).build();
        let clients = WebPkiClientVerifier::builder_with_provider(roots, provider())
            .allow_unauthenticated()
            .build();
        let servers = servers.map_err(|why| blame(&files.ca, why))?;
        let clients = clients.map_err(|why| blame(&files.ca, why))?;
        let verify_at = |time| servers.verify_server_cert(&chain[0], &chain[1..], &name, &[], time);
        verify_at(UnixTime::now())
            .and_then(|_| clients.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()))
            .map_err(|why| blame(&files.certificate, unfit(&why, files, server)))?;
        // The verifier tells when a certificate ends only by refusing it at a later time.
        let expires = match verify_at(UnixTime::since_unix_epoch(Duration::from_secs(1 << 40))) {
            Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
                not_after,
                ..
            })) => Some(not_after),
            _ => None,
        };
        let acceptor = |clients, protocols: &[&[u8]]| {
            let builder = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .map_err(|why| why.to_string())?
                .with_client_cert_verifier(clients);
            let mut config =
                builder.with_single_cert(chain.clone(), key.clone_key()).map_err(|why| {
                    blame(
                        &files.key,
                        format_args!(
                            "it is not a usable key for {} ({why})",
                            files.certificate.display()
                        ),
                    )
                })?;
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            Ok::<_, String>(TlsAcceptor::from(Arc::new(config)))
        };
        let http = acceptor(WebPkiClientVerifier::no_client_auth(), &[b"http/1.1"])?;
        Ok(Self { grpc: acceptor(clients, &[b"h2", b"http/1.1"])?, http, pems, expires })
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds without cmake")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(pem: &[u8], path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| blame(path, "it holds no certificate in PEM"))
}

fn unfit(why: &rustls::Error, files: &Files, server: &str) -> String {
    format!(
        "{why}\n  a certificate for {server} must be valid now, be signed by {}, have the DNS name {}, and allow both serverAuth and clientAuth",
        files.ca.display(),
        identity(server)
    )
}

fn blame(path: &Path, why: impl Display) -> String {
    format!("{}: {why}", path.display())
}

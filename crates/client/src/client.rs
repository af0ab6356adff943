//! The client, and how it is set up.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use quorate_model::limits;
use tokio::time::Instant;

use crate::transport::{Settings, Transport};
use crate::{Relation, Result};

/// A connection to a cluster. Clones are cheap and share it, so make one and pass it around.
///
/// It talks to one data centre at a time, its *home*, and moves to another of its endpoints when
/// that one fails. It must be used within a tokio runtime.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub transport: Transport,
    /// Each description, and when it was asked for.
    pub relations: RwLock<HashMap<String, (Arc<Relation>, Instant)>>,
    pub pin_local_policies: bool,
    timeout: Duration,
}

impl Client {
    /// Connects to the first of `endpoints` that answers. Each is `HOST:PORT`.
    pub async fn connect(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        Self::builder(endpoints).connect().await
    }

    /// Sets up a client with other options than the defaults.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> ClientBuilder {
        let settings = Settings {
            endpoints: endpoints.into_iter().map(Into::into).collect(),
            timeout: limits::DEFAULT_DEADLINE,
            ca_certificate: None,
            token: None,
            direct: true,
        };
        ClientBuilder { settings, pin_local_policies: true }
    }

    /// The name of the data centre that the client is connected to now.
    pub fn home(&self) -> Option<String> {
        self.0.transport.homes.connected().map(|home| home.name.clone())
    }

    pub(crate) fn deadline(&self, timeout: Option<Duration>) -> Instant {
        Instant::now() + self.timeout(timeout)
    }

    pub(crate) fn timeout(&self, timeout: Option<Duration>) -> Duration {
        timeout.unwrap_or(self.0.timeout).min(limits::LONGEST_DEADLINE)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("home", &self.home()).finish_non_exhaustive()
    }
}

/// The options of a [`Client`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    settings: Settings,
    pin_local_policies: bool,
}

impl ClientBuilder {
    /// The time that a call may take, retries included, unless it sets its own. The default is
    /// 5 s, and the most is 10 minutes. A home that is silent for about half of it is given up.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Uses TLS, and trusts the certificate authorities in `pem`.
    pub fn ca_certificate(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.settings.ca_certificate = Some(pem.into());
        self
    }

    /// Sends this bearer token with every call. Without TLS it goes only to a loopback address,
    /// where a proxy may add TLS: a cluster without TLS asks for none.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.settings.token = Some(token.into());
        self
    }

    /// Whether `local_one` and `local_quorum` go on meaning the first home after the client has
    /// moved to another. They do by default, so that a read still sees the client's own writes.
    /// Turn it off to stay available when the first home is down, at the price of stale reads.
    pub fn pin_local_policies(mut self, pin: bool) -> Self {
        self.pin_local_policies = pin;
        self
    }

    /// Whether a request for one row may go straight to a server of the home that holds the row. It
    /// may by default. Turn it off to use one server at a time.
    pub fn direct(mut self, direct: bool) -> Self {
        self.settings.direct = direct;
        self
    }

    /// Checks the options. The client connects when it is first used.
    pub fn build(self) -> Result<Client> {
        Ok(Client(Arc::new(Inner {
            transport: Transport::new(&self.settings)?,
            relations: RwLock::default(),
            pin_local_policies: self.pin_local_policies,
            timeout: self.settings.timeout,
        })))
    }

    /// Builds the client, and waits until it has a home.
    pub async fn connect(self) -> Result<Client> {
        let client = self.build()?;
        client.0.transport.homes.home(client.deadline(None)).await?;
        Ok(client)
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoints = &self.settings.endpoints;
        f.debug_struct("ClientBuilder").field("endpoints", endpoints).finish_non_exhaustive()
    }
}

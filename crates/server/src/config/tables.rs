//! The tables of the cluster file, as they are written.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use quorate_model::{Column, Guarantee, Policy, RelationSpec, Schema, ServerSpec};
use serde::Deserialize;
use toml::Spanned;

use super::text::{Address, HostName, Sha256, Size, Span, Text};
use crate::listen::ConnectionLimits;
use crate::tls;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    #[serde(default)]
    pub dc: Vec<Spanned<Dc>>,
    #[serde(default)]
    pub server: Vec<Spanned<Server>>,
    #[serde(default)]
    pub relation: Vec<Spanned<Relation>>,
    #[serde(default)]
    pub healing: Healing,
    #[serde(default)]
    pub clock: Clock,
    #[serde(default)]
    pub memory: Memory,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub watch: Watch,
    #[serde(default)]
    pub http_api: HttpApi,
    pub tls: Option<Tls>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Dc {
    pub name: String,
    pub address: Text<Address>,
    pub http: Option<Text<Address>>,
    #[serde(default)]
    pub nodes: Nodes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Server {
    pub name: String,
    pub dc: String,
    pub address: Text<Address>,
    pub http: Option<Text<Address>>,
    #[serde(default)]
    pub nodes: Nodes,
}

impl From<Dc> for Server {
    fn from(Dc { name, address, http, nodes }: Dc) -> Self {
        Self { dc: name.clone(), name, address, http, nodes }
    }
}

impl Server {
    pub fn spec(&self) -> ServerSpec<'_> {
        let Self { name, dc, address, nodes, .. } = self;
        ServerSpec { name, dc, nodes: nodes.count(), address: &address.0.0 }
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "nodes must be a number, or a list of directories")]
pub(super) enum Nodes {
    Count(usize),
    Directories(Vec<PathBuf>),
}

impl Default for Nodes {
    fn default() -> Self {
        Self::Count(1)
    }
}

impl Nodes {
    pub fn count(&self) -> usize {
        match self {
            Self::Count(count) => *count,
            Self::Directories(directories) => directories.len(),
        }
    }

    pub fn directories(&self) -> &[PathBuf] {
        match self {
            Self::Count(_) => &[],
            Self::Directories(directories) => directories,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Relation {
    pub name: String,
    pub key: Vec<Text<Column>>,
    #[serde(default)]
    pub value: Vec<Text<Column>>,
    pub guarantee: Option<Text<Guarantee>>,
    #[serde(default)]
    pub dcs: Vec<String>,
    pub replicas: Option<u32>,
    pub fragments: Option<u32>,
    pub hash_columns: Option<u32>,
    pub read: Option<Text<Policy>>,
    pub write: Option<Text<Policy>>,
}

impl Relation {
    pub fn into_spec(self) -> RelationSpec {
        let columns = |list: Vec<Text<Column>>| list.into_iter().map(|column| column.0).collect();
        RelationSpec {
            name: self.name,
            schema: Schema::new(columns(self.key), columns(self.value)),
            guarantee: self.guarantee.map(|guarantee| guarantee.0).unwrap_or_default(),
            dcs: self.dcs,
            replicas: self.replicas,
            fragments: self.fragments,
            hash_columns: self.hash_columns,
            read: self.read.map(|policy| policy.0),
            write: self.write.map(|policy| policy.0),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Healing {
    pub hints: Option<bool>,
    pub read_repair: Option<bool>,
    pub anti_entropy: Option<bool>,
    pub tombstone_grace: Option<Text<Span>>,
    pub hint_limit: Option<Text<Size>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Clock {
    pub max_skew: Option<Spanned<Text<Span>>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Watch {
    pub history: Option<Spanned<Text<Span>>>,
    pub history_limit: Option<Text<Size>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct HttpApi {
    #[serde(default)]
    pub hosts: Vec<Text<HostName>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Memory {
    pub budget: Option<Spanned<Text<Size>>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Limits {
    pub connections: Option<NonZeroUsize>,
    pub connections_per_address: Option<NonZeroUsize>,
    pub watchers: Option<usize>,
}

impl Limits {
    pub fn or_defaults(&self) -> ConnectionLimits {
        let default = ConnectionLimits::default();
        ConnectionLimits {
            clients: self.connections.map_or(default.clients, usize::from),
            clients_per_address: self
                .connections_per_address
                .map_or(default.clients_per_address, usize::from),
            ..default
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tls {
    pub ca: String,
    pub certificate: String,
    pub key: String,
    pub admin_token_sha256: Option<Text<Sha256>>,
}

impl Tls {
    /// A certificate names one server, so `{dc}` stands for the server too.
    pub fn files(&self, base: &Path, server: &str) -> tls::Files {
        let [ca, certificate, key] = [&self.ca, &self.certificate, &self.key]
            .map(|path| base.join(path.replace("{server}", server).replace("{dc}", server)));
        tls::Files { ca, certificate, key }
    }
}

//! The choices that make a cluster.

use std::fmt::Write;

use crate::{Cluster, Server};

const KV: &str = "name = 'kv'\nkey = ['key:string']\nvalue = ['value:string']";

/// By default: data centres `a`, `b` and `c` of one node each, and all healing on.
#[derive(Clone)]
#[must_use]
pub struct Builder {
    dcs: Vec<String>,
    servers: usize,
    pub(crate) nodes: usize,
    relations: Vec<String>,
    healing: String,
    settings: String,
    http: bool,
    pub(crate) flags: Vec<String>,
    pub(crate) proxied: bool,
    pub(crate) shimmed: bool,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            dcs: ["a", "b", "c"].map(String::from).into(),
            servers: 1,
            nodes: 1,
            relations: Vec::new(),
            healing: String::new(),
            settings: String::new(),
            http: false,
            flags: Vec::new(),
            proxied: false,
            shimmed: false,
        }
    }
}

impl Builder {
    pub fn dcs(mut self, names: &[&str]) -> Self {
        self.dcs = names.iter().map(|&name| name.into()).collect();
        self
    }

    /// In each data centre. If there are several, those of `a` are `a1`, `a2` and so on.
    pub fn servers(mut self, count: usize) -> Self {
        self.servers = count;
        self
    }

    /// Each server's name, and its data centre's.
    pub(crate) fn names(&self) -> impl Iterator<Item = (String, &str)> {
        let name =
            |dc: &str, number| if self.servers == 1 { dc.into() } else { format!("{dc}{number}") };
        self.dcs
            .iter()
            .flat_map(move |dc| (1..=self.servers).map(move |n| (name(dc, n), dc.as_str())))
    }

    /// Of each server.
    pub fn nodes(mut self, count: usize) -> Self {
        self.nodes = count;
        self
    }

    /// Adds the body of a `[[relation]]` table. With none, the cluster has a plain [`Self::kv`].
    pub fn relation(mut self, toml: &str) -> Self {
        self.relations.push(toml.into());
        self
    }

    /// Adds the relation `kv`, from `key:string` to `value:string`, with further lines of TOML.
    pub fn kv(self, toml: &str) -> Self {
        self.relation(&format!("{KV}\n{toml}"))
    }

    /// Adds lines to the `[healing]` table.
    pub fn healing(mut self, toml: &str) -> Self {
        writeln!(self.healing, "{toml}").unwrap();
        self
    }

    /// Turns off all of `hints`, `read_repair` and `anti_entropy` but these.
    pub fn heal_only_by(self, switches: &[&str]) -> Self {
        ["hints", "read_repair", "anti_entropy"].iter().fold(self, |builder, switch| {
            builder.healing(&format!("{switch} = {}", switches.contains(switch)))
        })
    }

    /// Replicas that differ stay different.
    pub fn no_healing(self) -> Self {
        self.heal_only_by(&[])
    }

    /// Sets `tombstone_grace`.
    pub fn grace(self, time: &str) -> Self {
        self.healing(&format!("tombstone_grace = '{time}'"))
    }

    /// Adds whole tables to the cluster file. `{dc}` stands for the server that reads it.
    pub fn settings(mut self, toml: &str) -> Self {
        writeln!(self.settings, "{toml}").unwrap();
        self
    }

    /// Gives each server an `http` address.
    pub fn http(mut self) -> Self {
        self.http = true;
        self
    }

    /// Adds flags to every `quorate serve`.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|&flag| flag.into()));
        self
    }

    /// Puts a [`crate::Proxy`] on each directed link.
    pub fn proxied(mut self) -> Self {
        self.proxied = true;
        self
    }

    /// Gives each server a [`crate::Shim`].
    pub fn shimmed(mut self) -> Self {
        self.shimmed = true;
        self
    }

    /// Writes the cluster files, and starts nothing.
    pub fn build(self) -> Cluster {
        Cluster::new(&self)
    }

    /// Starts every server, and waits until all are ready.
    pub async fn start(self) -> Cluster {
        let cluster = self.build();
        cluster.start().await;
        cluster
    }

    pub(crate) fn cluster_file(
        &self,
        reader: &Server,
        servers: &[Server],
        address: impl Fn(&Server) -> String,
    ) -> String {
        let mut file = String::new();
        for server in servers {
            let (name, address, nodes) = (server.name(), address(server), self.nodes);
            file += &match server.dc() {
                dc if dc == name => "[[dc]]\n".to_owned(),
                dc => format!("[[server]]\ndc = '{dc}'\n"),
            };
            file += &format!("name = '{name}'\naddress = '{address}'\nnodes = {nodes}\n");
            if self.http {
                file += &format!("http = '{}'\n", server.http_address());
            }
        }
        let plain = self.relations.is_empty().then_some(KV);
        for relation in self.relations.iter().map(String::as_str).chain(plain) {
            file += &format!("[[relation]]\n{relation}\n");
        }
        let settings = self.settings.replace("{dc}", reader.name());
        format!("{file}[healing]\n{}{settings}", self.healing)
    }
}

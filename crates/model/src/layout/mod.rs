//! The data centres of a cluster, their servers, and the servers' nodes.

mod change;

use serde::{Deserialize, Serialize};

use crate::failure::excerpt;
use crate::{Failure, StampId, limits, suggest};

/// A data centre's place in the [`Layout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DcId(pub u8);

impl DcId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A server's place in the [`Layout`], which is never given to another. Below 128 it is encoded as
/// format 1 encodes the id of a data centre.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServerId(pub u16);

impl ServerId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A node. Users count nodes from 1, and `index` from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId {
    #[serde(alias = "dc")]
    pub server: ServerId,
    pub index: u8,
}

/// A server, as a user describes it.
#[derive(Clone, Copy, Debug)]
pub struct ServerSpec<'a> {
    pub name: &'a str,
    pub dc: &'a str,
    pub nodes: usize,
    pub address: &'a str,
}

/// Where a server or a node is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It has been added, and gets no rows and no vote until it is up.
    Joining,
    Member,
    /// Its rows are moving away.
    Leaving,
    Removed,
    /// It was removed with its rows still on it.
    Lost,
}

impl Standing {
    pub fn is_gone(self) -> bool {
        matches!(self, Self::Removed | Self::Lost)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerLayout {
    pub name: String,
    pub dc: DcId,
    pub standing: Standing,
    /// By index, those that are gone too.
    pub nodes: Vec<Standing>,
    pub stamp_id: StampId,
    /// Two servers may reach a third differently, so layouts are compared without it.
    pub address: String,
    /// The address has been altered, so no cluster file overrides it.
    pub readdressed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// It rises with every change, from 1.
    pub epoch: u64,
    dcs: Vec<String>,
    servers: Vec<ServerLayout>,
    /// How many servers the cluster formed with.
    founders: u16,
}

impl Layout {
    /// Data centres of one server each, from their names and numbers of nodes.
    pub fn new<'a>(dcs: impl IntoIterator<Item = (&'a str, usize)>) -> Result<Self, Failure> {
        let lone = |(name, nodes)| ServerSpec { name, dc: name, nodes, address: "" };
        Self::of_servers(dcs.into_iter().map(lone))
    }

    /// The first layout of a cluster. Ids follow the names' order, whatever the order of a file.
    pub fn of_servers<'a>(
        servers: impl IntoIterator<Item = ServerSpec<'a>>,
    ) -> Result<Self, Failure> {
        let mut specs: Vec<ServerSpec<'_>> = Vec::new();
        for spec in servers {
            spec.check()?;
            specs.iter().try_for_each(|earlier| spec.check_beside(earlier))?;
            specs.push(spec);
            limits::SERVERS.check(specs.len())?;
        }
        if specs.is_empty() {
            return Err(Failure::bad_input("a cluster needs at least one data centre"));
        }

        specs.sort_by_key(|spec| (spec.dc, spec.name));
        let mut dcs: Vec<String> = specs.iter().map(|spec| spec.dc.to_owned()).collect();
        dcs.dedup();
        limits::DATA_CENTRES.check(dcs.len())?;

        let server = |(spec, place): (&ServerSpec<'_>, u8)| ServerLayout {
            name: spec.name.to_owned(),
            dc: DcId(dcs.partition_point(|dc| dc.as_str() < spec.dc) as u8),
            standing: Standing::Member,
            nodes: vec![Standing::Member; spec.nodes],
            readdressed: false,
            stamp_id: StampId(place),
            address: spec.address.to_owned(),
        };
        let servers = specs.iter().zip(0..).map(server).collect();
        Ok(Self { epoch: 1, dcs, servers, founders: specs.len() as u16 })
    }

    /// Those that have a server.
    pub fn dcs(&self) -> impl Iterator<Item = DcId> + Clone {
        self.dcs_ever().filter(|&dc| self.servers_in(dc).next().is_some())
    }

    pub fn dcs_ever(&self) -> impl Iterator<Item = DcId> + Clone + use<> {
        (0..self.dcs.len() as u8).map(DcId)
    }

    /// Those that have a node which may be given rows.
    pub fn open_dcs(&self) -> impl Iterator<Item = DcId> {
        self.dcs_ever().filter(|&dc| self.open_nodes_in(dc).next().is_some())
    }

    /// Those that are not gone.
    pub fn servers(&self) -> impl Iterator<Item = ServerId> + Clone {
        self.servers_ever().filter(|&server| self.has_server(server))
    }

    pub fn founders(&self) -> impl Iterator<Item = ServerId> + use<> {
        (0..self.founders).map(ServerId)
    }

    pub fn servers_ever(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        (0..self.servers.len() as u16).map(ServerId)
    }

    /// A server that is too new for this layout counts as joining.
    pub fn standing(&self, server: ServerId) -> Standing {
        self.servers.get(server.index()).map_or(Standing::Joining, |own| own.standing)
    }

    /// Its own, unless its server's says more.
    pub fn node_standing(&self, node: NodeId) -> Standing {
        let server = self.servers.get(node.server.index());
        let own = server.and_then(|server| server.nodes.get(usize::from(node.index)).copied());
        match (own.unwrap_or(Standing::Joining), self.standing(node.server)) {
            (own, Standing::Member) => own,
            (own, _) if own.is_gone() => own,
            (_, of_server) => of_server,
        }
    }

    pub fn servers_in(&self, dc: DcId) -> impl Iterator<Item = ServerId> + Clone {
        self.servers().filter(move |&server| self.dc_of(server) == dc)
    }

    pub fn server(&self, server: ServerId) -> &ServerLayout {
        &self.servers[server.index()]
    }

    pub fn dc_of(&self, server: ServerId) -> DcId {
        self.server(server).dc
    }

    /// Those that are not gone.
    pub fn nodes(&self, server: ServerId) -> impl Iterator<Item = NodeId> + Clone {
        self.nodes_ever(server).filter(|&node| self.contains(node))
    }

    pub fn nodes_ever(&self, server: ServerId) -> impl Iterator<Item = NodeId> + Clone + use<> {
        let ever = self.servers.get(server.index()).map_or(0, |own| own.nodes.len() as u8);
        (0..ever).map(move |index| NodeId { server, index })
    }

    pub fn all_nodes_ever(&self) -> impl Iterator<Item = NodeId> {
        self.servers_ever().flat_map(|server| self.nodes_ever(server))
    }

    /// The nodes that may be given rows.
    pub fn open_nodes_in(&self, dc: DcId) -> impl Iterator<Item = NodeId> {
        self.nodes_in(dc).filter(|&node| self.node_standing(node) == Standing::Member)
    }

    pub fn nodes_in(&self, dc: DcId) -> impl Iterator<Item = NodeId> {
        self.servers_in(dc).flat_map(|server| self.nodes(server))
    }

    pub fn all_nodes(&self) -> impl Iterator<Item = NodeId> {
        self.servers().flat_map(|server| self.nodes(server))
    }

    pub fn has_server(&self, server: ServerId) -> bool {
        self.servers.get(server.index()).is_some_and(|own| !own.standing.is_gone())
    }

    pub fn contains(&self, node: NodeId) -> bool {
        let is_there = |own: &Standing| !own.is_gone();
        self.has_server(node.server)
            && self.server(node.server).nodes.get(usize::from(node.index)).is_some_and(is_there)
    }

    pub fn dc_name(&self, dc: DcId) -> &str {
        self.dcs.get(dc.index()).map_or("?", String::as_str)
    }

    pub fn name(&self, server: ServerId) -> &str {
        self.servers.get(server.index()).map_or("?", |server| &server.name)
    }

    /// The name of a server's data centre.
    pub fn home_name(&self, server: ServerId) -> &str {
        self.servers.get(server.index()).map_or("?", |server| self.dc_name(server.dc))
    }

    /// A node as users write it, such as `eu/2`.
    pub fn node_name(&self, node: NodeId) -> String {
        format!("{}/{}", self.name(node.server), u32::from(node.index) + 1)
    }

    pub fn find_dc(&self, name: &str) -> Result<DcId, Failure> {
        self.dcs().find(|&dc| self.dc_name(dc).eq_ignore_ascii_case(name)).ok_or_else(|| {
            let hint = suggest(name, self.dcs().map(|dc| self.dc_name(dc)));
            Failure::bad_input(format!("no data centre is named {}; {hint}", excerpt(name)))
        })
    }

    pub fn find_server(&self, name: &str) -> Result<ServerId, Failure> {
        self.servers().find(|&own| self.name(own).eq_ignore_ascii_case(name)).ok_or_else(|| {
            let hint = suggest(name, self.servers().map(|own| self.name(own)));
            Failure::bad_input(format!("no server is named {}; {hint}", excerpt(name)))
        })
    }

    /// The server of a data centre that has only one.
    pub fn find_only_server(&self, dc: &str) -> Result<ServerId, Failure> {
        let dc = self.find_dc(dc)?;
        match self.servers_in(dc).collect::<Vec<_>>()[..] {
            [only] => Ok(only),
            ref several => {
                let names: Vec<&str> = several.iter().map(|&server| self.name(server)).collect();
                Err(Failure::bad_input(format!(
                    "data centre {} has several servers; name one of {}",
                    self.dc_name(dc),
                    names.join(", ")
                )))
            }
        }
    }

    /// The node that users know as `server/number`.
    pub fn find_node(&self, server: ServerId, number: u32) -> Result<NodeId, Failure> {
        self.nodes(server).find(|node| u32::from(node.index) + 1 == number).ok_or_else(|| {
            let numbers: Vec<String> =
                self.nodes(server).map(|node| (u32::from(node.index) + 1).to_string()).collect();
            let numbers = match numbers.len() == self.server(server).nodes.len() {
                true => format!("1 to {}", numbers.len()),
                false => numbers.join(", "),
            };
            let name = self.name(server);
            Failure::bad_input(format!(
                "{name} has no node {number}; its nodes are numbered {numbers}"
            ))
        })
    }

    pub fn specs(&self) -> impl Iterator<Item = ServerSpec<'_>> {
        self.servers().map(|id| {
            let ServerLayout { name, dc, address, .. } = self.server(id);
            ServerSpec { name, dc: self.dc_name(*dc), nodes: self.nodes(id).count(), address }
        })
    }

    /// How `other` differs from this layout, in words, if it does.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let mut changes = Vec::new();
        for own in self.specs() {
            match other.specs().find(|spec| spec.name == own.name) {
                None => changes.push(format!("{} is missing", own.title())),
                Some(ServerSpec { dc, .. }) if dc != own.dc => {
                    changes.push(format!("server {} is in {dc} instead of {}", own.name, own.dc));
                }
                Some(ServerSpec { nodes, .. }) if nodes != own.nodes => {
                    let (title, before) = (own.title(), own.nodes);
                    changes.push(format!("{title} has {nodes} nodes instead of {before}"));
                }
                Some(_) => {}
            }
        }

        let added = other.specs().filter(|spec| self.specs().all(|own| own.name != spec.name));
        changes.extend(added.map(|spec| format!("{} is new", spec.title())));
        (!changes.is_empty()).then(|| changes.join(", "))
    }
}

impl ServerSpec<'_> {
    /// Users know a server that has its data centre's name as that data centre.
    pub fn title(&self) -> String {
        format!("{} {}", if self.name == self.dc { "data centre" } else { "server" }, self.name)
    }

    fn check(&self) -> Result<(), Failure> {
        check_name("data centre", self.dc)?;
        check_name("server", self.name)?;
        limits::NODES.check(self.nodes)?;
        if self.nodes == 0 {
            return Err(Failure::bad_input(format!("{} needs at least one node", self.title())));
        }
        Ok(())
    }

    fn check_beside(&self, earlier: &Self) -> Result<(), Failure> {
        let (Self { name, dc, .. }, same) = (self, str::eq_ignore_ascii_case);
        let why = if same(name, earlier.name) && same(dc, earlier.dc) {
            format!("{} is named twice", self.title())
        } else if same(name, earlier.name) {
            format!("server {name} is in two data centres, {} and {dc}", earlier.dc)
        } else if same(dc, earlier.dc) && *dc != earlier.dc {
            format!("data centre {dc} is also written {}; write it one way", earlier.dc)
        } else if let Some((server, other)) = [(self, earlier), (earlier, self)]
            .into_iter()
            .find(|(server, other)| same(server.name, other.dc) && server.dc != other.dc)
        {
            format!(
                "server {} of {} has the name of data centre {}",
                server.name, server.dc, other.dc
            )
        } else {
            return Ok(());
        };
        Err(Failure::bad_input(why))
    }
}

/// Names of data centres, servers and relations are safe in paths, policies and metric labels.
pub fn check_name(kind: &str, name: &str) -> Result<(), Failure> {
    limits::NAME_BYTES.check(name.len())?;
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_');
    if starts_well
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.'))
    {
        return Ok(());
    }
    Err(Failure::bad_input(format!(
        "{} can't name a {kind}: use letters, digits and _, and after the first character also - and .",
        excerpt(name)
    )))
}

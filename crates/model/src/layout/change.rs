//! Changes to a layout. Each checks only what the layout itself can tell.

use super::{DcId, Layout, NodeId, ServerId, ServerLayout, ServerSpec, Standing};
use crate::{Failure, Reason, StampId, limits};

impl Layout {
    pub(crate) fn add_server(&mut self, spec: ServerSpec<'_>) -> Result<ServerId, Failure> {
        spec.check()?;
        if let Ok(taken) = self.find_server(spec.name) {
            let why = format!("server {} already exists; choose another name", self.name(taken));
            return Err(Failure::new(Reason::AlreadyExists, why));
        }
        self.specs().try_for_each(|earlier| spec.check_beside(&earlier))?;
        self.check_address(spec.address, None)?;
        limits::SERVERS.check(self.servers().count() + 1)?;
        limits::SERVERS_EVER.check(self.servers.len() + 1)?;
        let dc = self.dcs.iter().position(|dc| dc == spec.dc).unwrap_or_else(|| {
            self.dcs.push(spec.dc.to_owned());
            self.dcs.len() - 1
        });
        limits::DATA_CENTRES_EVER.check(self.dcs.len())?;
        self.servers.push(ServerLayout {
            name: spec.name.to_owned(),
            dc: DcId(dc as u8),
            standing: Standing::Joining,
            nodes: vec![Standing::Member; spec.nodes],
            stamp_id: self.free_stamp_id(),
            address: spec.address.to_owned(),
            // A cluster file may still have the address of an earlier server of this name.
            readdressed: self.servers.iter().any(|own| own.name.eq_ignore_ascii_case(spec.name)),
        });
        limits::DATA_CENTRES.check(self.dcs().count())?;
        Ok(ServerId(self.servers.len() as u16 - 1))
    }

    /// One that was never used, or else the one whose last holder is the oldest.
    fn free_stamp_id(&self) -> StampId {
        let last_holder = |id: u8| self.servers.iter().rposition(|own| own.stamp_id.0 == id);
        let is_free =
            |&id: &u8| last_holder(id).is_none_or(|at| self.servers[at].standing.is_gone());
        let id = (0..=u8::MAX).filter(is_free).min_by_key(|&id| last_holder(id));
        StampId(id.expect("there are fewer servers than ids"))
    }

    pub(crate) fn readdress(&mut self, server: ServerId, address: &str) -> Result<(), Failure> {
        self.check_address(address, Some(server))?;
        let own = &mut self.servers[server.index()];
        (own.address, own.readdressed) = (address.to_owned(), true);
        Ok(())
    }

    fn check_address(&self, address: &str, own: Option<ServerId>) -> Result<(), Failure> {
        let has_it = |&other: &ServerId| self.server(other).address.eq_ignore_ascii_case(address);
        match self.servers().filter(|&other| Some(other) != own).find(has_it) {
            Some(other) => Err(Failure::bad_input(format!(
                "{address} is the address of {}; give another",
                self.name(other)
            ))),
            None => Ok(()),
        }
    }

    pub(crate) fn add_node(&mut self, server: ServerId) -> Result<(), Failure> {
        let own = &mut self.servers[server.index()];
        if own.standing == Standing::Leaving {
            let why = format!("{0} is leaving; `kvctl server keep {0}` calls that off", own.name);
            return Err(Failure::bad_input(why));
        }
        limits::NODES.check(own.nodes.len() + 1)?;
        own.nodes.push(Standing::Joining);
        Ok(())
    }

    pub(crate) fn set_standing(&mut self, server: ServerId, standing: Standing) {
        self.servers[server.index()].standing = standing;
    }

    pub(crate) fn set_node_standing(&mut self, node: NodeId, standing: Standing) {
        self.servers[node.server.index()].nodes[usize::from(node.index)] = standing;
    }

    /// A node's own, whatever its server's is.
    pub(crate) fn own_standing(&self, node: NodeId) -> Standing {
        self.server(node.server).nodes[usize::from(node.index)]
    }
}

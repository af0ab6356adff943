//! The check that a stream joins the right two servers, of one cluster, with one layout.

use quorate_model::{Layout, ServerId, ServerSpec};
use quorate_replication::message::{Lane, PROTOCOL_VERSIONS};
use quorate_wire::peer::{self, Hello};

use super::Network;
use crate::formation::ClusterId;

pub(super) fn cluster_of(hello: &Hello) -> Option<ClusterId> {
    hello.cluster_id[..].try_into().ok().map(ClusterId)
}

/// Whether a link's problem is that the peer is of the first release. Its refusal has no code of its
/// own, and its words are fixed.
pub fn speaks_first_protocol(problem: &str) -> bool {
    problem.contains(" speaks protocol versions ") && problem.ends_with(" speaks 1")
}

impl Network {
    pub(super) fn hello(&self, to: ServerId, lane: Lane) -> Hello {
        let describe = |ServerSpec { name, dc, nodes, .. }: ServerSpec<'_>| peer::Server {
            name: name.to_owned(),
            nodes: nodes as u32,
            dc: dc.to_owned(),
        };
        let layout = self.layout.specs().map(describe);
        Hello {
            oldest_version: *PROTOCOL_VERSIONS.start(),
            newest_version: *PROTOCOL_VERSIONS.end(),
            cluster_id: self
                .formation
                .lock()
                .cluster()
                .map(|cluster| cluster.0.to_vec().into())
                .unwrap_or_default(),
            sender: self.layout.name(self.id).to_owned(),
            receiver: self.layout.name(to).to_owned(),
            layout: layout.collect(),
            epoch: self.layout.epoch,
            lane: lane as u32,
        }
    }

    /// Gives the sender. The refusal names both sides, since it is read at both.
    pub(super) fn check_hello(&self, hello: &Hello) -> Result<ServerId, String> {
        let own = self.layout.name(self.id);
        let [sender, receiver] = [&hello.sender, &hello.receiver]
            .map(|name| name.escape_debug().take(128).collect::<String>());
        let Hello { oldest_version, newest_version, .. } = *hello;
        let (oldest, newest) = PROTOCOL_VERSIONS.into_inner();
        if newest_version.min(newest) < oldest_version.max(oldest) {
            return Err(format!(
                "{sender} speaks protocol versions {oldest_version} to {newest_version}, and {own} speaks {oldest} to {newest}"
            ));
        }
        if let Some((theirs, ours)) = cluster_of(hello)
            .zip(self.formation.lock().cluster())
            .filter(|(theirs, ours)| theirs != ours)
        {
            return Err(format!(
                "{sender} belongs to cluster {theirs}, and {own} at this address to cluster {ours}"
            ));
        }
        if receiver != own {
            return Err(format!("{sender} expected {receiver} at this address, and found {own}"));
        }
        let specs = hello.layout.iter().map(|peer::Server { name, nodes, dc }| ServerSpec {
            name,
            dc,
            nodes: *nodes as usize,
            address: "",
        });
        let mut layout = Layout::of_servers(specs).map_err(|why| why.to_string())?;
        layout.epoch = hello.epoch;
        if let Some(difference) = self.layout.difference(&layout) {
            return Err(format!("the layout of {sender} differs from that of {own}: {difference}"));
        }
        let peer = self
            .layout
            .servers()
            .find(|&server| server != self.id && self.layout.name(server) == sender);
        peer.ok_or_else(|| format!("{own} has no peer named {sender}"))
    }
}

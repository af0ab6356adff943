//! The check that a stream joins the right two servers, of one cluster.
//!
//! Servers whose layout has never changed must agree on it. Otherwise the later layout wins.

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

/// The sender's, if it has ever changed.
pub(super) fn changed_layout(hello: &Hello) -> Option<Layout> {
    quorate_storage::decode(&hello.changed_layout).ok().filter(|_| hello.epoch > 1)
}

/// From a server that knows nothing of the cluster yet.
pub(super) fn hello_of_stranger(name: &str) -> Hello {
    let (oldest_version, newest_version) = PROTOCOL_VERSIONS.into_inner();
    Hello { oldest_version, newest_version, sender: name.to_owned(), ..Hello::default() }
}

impl Network {
    pub(super) fn hello(&self, to: &str, lane: Lane) -> Hello {
        let describe = |ServerSpec { name, dc, nodes, .. }: ServerSpec<'_>| peer::Server {
            name: name.to_owned(),
            nodes: nodes as u32,
            dc: dc.to_owned(),
        };
        let layout = self.layout();
        Hello {
            cluster_id: self
                .formation
                .lock()
                .cluster()
                .map(|cluster| cluster.0.to_vec().into())
                .unwrap_or_default(),
            sender_id: self.membership.get().map(|_| self.id.0.into()),
            receiver: to.to_owned(),
            layout: layout.specs().map(describe).collect(),
            changed_layout: if layout.epoch > 1 {
                quorate_storage::encode(layout)
            } else {
                Default::default()
            },
            epoch: layout.epoch,
            lane: lane as u32,
            ..hello_of_stranger(layout.name(self.id))
        }
    }

    /// The refusal names both sides, since it is read at both.
    pub(super) fn check_hello(&self, hello: &Hello) -> Result<(), String> {
        let own = self.layout().name(self.id);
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
        if receiver != own && hello.epoch > 0 {
            return Err(format!("{sender} expected {receiver} at this address, and found {own}"));
        }
        if hello.epoch != 1 || self.layout().epoch != 1 {
            return Ok(());
        }
        let specs = hello.layout.iter().map(|peer::Server { name, nodes, dc }| ServerSpec {
            name,
            dc,
            nodes: *nodes as usize,
            address: "",
        });
        let layout = Layout::of_servers(specs).map_err(|why| why.to_string())?;

        if let Some(difference) = self.layout().difference(&layout) {
            return Err(format!("the layout of {sender} differs from that of {own}: {difference}"));
        }
        Ok(())
    }

    /// Who sent a sound hello, whose name has been proved. A member's later layout is adopted first.
    pub(super) fn identify(&self, hello: &Hello) -> Result<ServerId, String> {
        let id = hello.sender_id.and_then(|id| u16::try_from(id).ok()).map(ServerId);
        // The id is only the sender's word.
        let known = self.layout();
        let is_named = |server| known.name(server) == hello.sender;
        let is_member = id.is_some_and(|id| !known.standing(id).is_gone())
            && (known.servers().any(is_named) || !known.servers_ever().any(is_named));
        if let Some(membership) =
            self.membership.get().filter(|_| is_member && cluster_of(hello).is_some())
        {
            changed_layout(hello).inspect(|layout| membership.adopt(layout));
        }
        let layout = self.layout();
        let peer = match id.filter(|_| self.membership.get().is_some()) {
            Some(id) => Some(id).filter(|&id| layout.name(id) == hello.sender),
            None => layout.servers().find(|&server| layout.name(server) == hello.sender),
        };
        peer.filter(|&peer| peer != self.id).ok_or_else(|| {
            let sender: String = hello.sender.escape_debug().take(128).collect();
            format!("{} has no peer named {sender}", layout.name(self.id))
        })
    }
}

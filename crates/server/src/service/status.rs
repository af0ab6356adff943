//! The cluster as its home sees it, for people.

use quorate_model::{Guarantee, NodeId, ServerId};
use quorate_replication::{RelationHealth, Server, Survey};
use quorate_storage::node::{Health, NodeReport};
use quorate_wire::v1::{self, NodeState};

use super::Frontend;
use crate::peer::speaks_first_protocol;

impl Frontend {
    pub async fn status(&self) -> v1::StatusResponse {
        let (network, layout) = (&self.network, &self.network.layout);
        let bare = |server| v1::DataCentreStatus {
            name: layout.name(server).to_owned(),
            address: network.address(server).to_owned(),
            ..Default::default()
        };
        let mut status = v1::StatusResponse {
            home: layout.name(network.id).to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            dcs: layout.servers().map(bare).collect(),
            ..Default::default()
        };
        let Some(home) = self.home.get() else {
            status.dcs[network.id.index()].reachable = true;
            return v1::StatusResponse { waiting_for: self.waiting_for(), ..status };
        };
        let survey = home.server.survey().await;
        for (id, server) in layout.servers().zip(&mut status.dcs) {
            describe_dc(&home.server, &survey, id, server);
        }
        status.waiting_for =
            status.dcs.iter().flat_map(|server| waiting_for(server, &status.home)).collect();
        status
            .waiting_for
            .extend(self.draining.is_cancelled().then(|| format!("{} is stopping", status.home)));
        let versions: Vec<u32> =
            survey.details().map(|details| details.report.catalog_version).collect();
        status.waiting_for.extend(
            versions
                .windows(2)
                .any(|pair| pair[0] != pair[1])
                .then(|| "the catalog has not reached every server".to_owned()),
        );
        status.relations = describe_relations(&home.server, &survey);
        status.cluster_id = home.cluster.to_string();
        status.leader = home
            .consensus
            .leader()
            .map(|leader| layout.name(leader).to_owned())
            .unwrap_or_default();
        status
    }
}

fn waiting_for(server: &v1::DataCentreStatus, home_name: &str) -> Vec<String> {
    let name = &server.name;
    if !server.reachable && speaks_first_protocol(&server.problem) {
        // An upgrade goes on to the next server, which is the only thing that can end this wait.
        return Vec::new();
    } else if !server.reachable {
        return vec![format!("{name} is unreachable ({})", server.problem)];
    }
    let one_way = server
        .links
        .iter()
        .find(|link| link.to == home_name && !link.up)
        .map(|_| format!("{name} does not reach {home_name} yet"));
    let nodes = server.nodes.iter().filter_map(|node| {
        let state = match node.state() {
            NodeState::Rebuilding => "is rebuilding",
            NodeState::Failed => "is out of service",
            _ => return None,
        };
        Some(format!(
            "{name}/{} {state}{}{}",
            node.number,
            if node.note.is_empty() { "" } else { ": " },
            node.note
        ))
    });
    let mut causes: Vec<_> = one_way.into_iter().chain(nodes).collect();
    // A problem alone makes nobody wait, but it may say why the nodes do.
    if !causes.is_empty() {
        causes.extend(server.problem.lines().map(|problem| format!("{name}: {problem}")));
    }
    causes
}

fn describe_dc(home: &Server, survey: &Survey, id: ServerId, status: &mut v1::DataCentreStatus) {
    let (layout, seen) = (home.layout(), &survey.0[id.index()]);
    let details = seen.details.as_ref().ok();
    status.reachable = details.is_some();
    status.round_trip_us = details.map(|_| home.links.round_trip(id).as_micros() as u64);
    status.problem =
        seen.details.as_ref().map_or_else(String::clone, |details| details.problems.join("\n"));
    status.clock_offset_us = details.map(|_| seen.clock_offset_us);
    status.hint_bytes =
        details.iter().flat_map(|details| &details.hints).map(|(_, bytes)| bytes).sum();
    let links = layout
        .servers()
        .zip(details.into_iter().flat_map(|details| &details.links))
        .filter(|(to, _)| *to != id);
    status.links = links
        .map(|(to, round_trip)| v1::LinkStatus {
            to: layout.name(to).to_owned(),
            up: round_trip.is_some(),
            round_trip_us: *round_trip,
        })
        .collect();
    for node in layout.nodes(id) {
        let hints = survey
            .details()
            .flat_map(|details| &details.hints)
            .filter(|(target, _)| *target == node);
        let mut own = v1::NodeStatus {
            number: u32::from(node.index) + 1,
            hint_bytes: hints.map(|(_, bytes)| bytes).sum(),
            ..Default::default()
        };
        let index = usize::from(node.index);
        if let Some(report) = seen.report.as_ref().and_then(|report| report.nodes.get(index)) {
            let note = details
                .and_then(|details| details.rebuild_notes.get(index))
                .cloned()
                .unwrap_or_default();
            describe_node(home, node, report, note, &mut own);
        }
        if seen.report.as_ref().is_some_and(|report| report.stalled >> index & 1 == 1) {
            own.set_state(NodeState::Failed);
            own.note = "its disk hangs: a write has waited for seconds".to_owned();
        }
        if seen.report.as_ref().is_some_and(|report| report.disabled >> index & 1 == 1) {
            own.set_state(NodeState::Disabled);
        }
        if details.is_none() {
            own.set_state(NodeState::Unreachable);
        }
        status.nodes.push(own);
    }
}

fn describe_node(
    home: &Server,
    node: NodeId,
    report: &NodeReport,
    rebuild_note: String,
    status: &mut v1::NodeStatus,
) {
    (status.disk_bytes, status.records, status.possible_loss) =
        (report.disk_bytes, report.records, report.possible_loss);
    let (state, note) = match report.health {
        Health::Failed => (NodeState::Failed, report.trouble.clone()),
        Health::Lost | Health::Rebuilding => (NodeState::Rebuilding, rebuild_note),
        Health::Ready if report.full => (NodeState::Full, "its disk is full".to_owned()),
        Health::Ready => (NodeState::Ready, report.trouble.clone()),
    };
    status.set_state(state);
    status.note = note;
    for relation in home.catalog.current().relations().filter(|_| state == NodeState::Rebuilding) {
        for shard in
            relation.shards().filter(|shard| relation.placement.copies(shard.index).contains(&node))
        {
            let fragments = relation.placement.fragments_in(shard.index).len() as u32;
            status.fragments_to_rebuild += fragments;
            status.fragments_rebuilt += if report.rebuilt.contains(&shard) { fragments } else { 0 };
        }
    }
}

fn describe_relations(home: &Server, survey: &Survey) -> Vec<v1::RelationStatus> {
    let (catalog, shards) = (home.catalog.current(), survey.shards());
    let statuses = catalog.relations().map(|relation| {
        let health = RelationHealth::of(relation, &shards);
        let mut policies = home.replicas.policies_met(relation, true);
        policies.retain(|policy| {
            relation.guarantee == Guarantee::Tunable
                || [&relation.read, &relation.write].contains(&policy)
        });
        v1::RelationStatus {
            name: relation.name.clone(),
            agreed_at_us: health.agreed_at.unwrap_or_default().0,
            purged_to_us: health.purged_to.time().0,
            purge_due_since_us: health.purge_due_since.unwrap_or_default().0,
            purge_held_by: health
                .purge_held_by
                .into_iter()
                .map(|node| home.layout().node_name(node))
                .collect(),
            policies_met: policies.iter().map(ToString::to_string).collect(),
        }
    });
    statuses.collect()
}

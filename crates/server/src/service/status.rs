//! The cluster as one server sees it, for people.

use quorate_model::{DcId, Guarantee, Layout, NodeId, Policy, ServerId, Standing};
use quorate_replication::{RelationHealth, Server, Survey};
use quorate_storage::node::{Health, NodeReport};
use quorate_wire::v1::{self, NodeState, ServerState};

use super::Frontend;
use crate::peer::{Network, speaks_first_protocol};

impl Frontend {
    pub async fn status(&self) -> v1::StatusResponse {
        let (layout, id) = (self.network.layout(), self.network.id);
        let mut status = v1::StatusResponse {
            home: layout.home_name(id).to_owned(),
            server: layout.name(id).to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            servers: layout
                .servers()
                .map(|server| as_if_down(&self.network, layout, server))
                .collect(),
            ..Default::default()
        };
        let Some(home) = self.home.get() else {
            let own = status.servers.iter_mut().filter(|own| own.name == layout.name(id));
            own.for_each(|own| own.set_state(ServerState::Up));
            status.dcs = layout.dcs().map(|dc| sum_up(layout, dc, &status.servers)).collect();
            return v1::StatusResponse { waiting_for: self.waiting_for(), ..status };
        };

        let (survey, voters) = (home.server.survey().await, home.consensus.voters());
        for (id, server) in layout.servers().zip(&mut status.servers) {
            server.voter = voters.contains(&id);
            describe_server(&home.server, &survey, id, server);
        }
        for dc in layout.dcs() {
            let nodes = layout.nodes_in(dc).map(|node| node_status(&home.server, &survey, node));
            let (nodes, links) = (nodes.collect(), links_of(layout, &survey, dc));
            status.dcs.push(v1::DataCentreStatus {
                nodes,
                links,
                ..sum_up(layout, dc, &status.servers)
            });
        }

        let established = layout
            .servers()
            .zip(&status.servers)
            .filter(|(id, _)| layout.standing(*id) != Standing::Joining);
        status.waiting_for = established.flat_map(|(_, own)| waiting_for(own, &status)).collect();
        for (id, server) in layout.servers().zip(&mut status.servers) {
            match layout.standing(id) {
                Standing::Joining => server.set_state(ServerState::Joining),
                Standing::Leaving => server.set_state(ServerState::Leaving),
                _ => {}
            }
        }
        if self.draining.is_cancelled() {
            status.waiting_for.push(format!("{} is stopping", status.server));
        }
        let versions = || survey.details().map(|details| details.report.catalog_version);
        // Moves change it many times a second.
        if versions().min() != versions().max() && home.server.catalog.current().is_settled() {
            status.waiting_for.push("the catalog has not reached every server".to_owned());
        }

        status.relations =
            describe_relations(&home.server, &survey, home.consensus.leader().is_some());
        status.cluster_id = home.cluster.to_string();
        if let Some(leader) = home.consensus.leader() {
            status.leader = layout.home_name(leader).to_owned();
            status.leader_server = layout.name(leader).to_owned();
        }
        status
    }
}

fn waiting_for(server: &v1::ServerStatus, status: &v1::StatusResponse) -> Vec<String> {
    let (name, is_down) = (&server.name, server.state() == ServerState::Down);
    if is_down && speaks_first_protocol(&server.problem) {
        // An upgrade goes on to the next server, which is the only thing that can end this wait.
        return Vec::new();
    } else if is_down {
        return vec![format!("{name} is unreachable ({})", server.problem)];
    }

    let one_way = server.unreached.iter().find(|other| **other == status.server);
    let one_way = one_way.map(|asked| format!("{name} does not reach {asked} yet"));
    let nodes = status.dcs.iter().flat_map(|dc| &dc.nodes).filter(|node| node.server == *name);
    let nodes = nodes.filter_map(|node| {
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

fn as_if_down(network: &Network, layout: &Layout, id: ServerId) -> v1::ServerStatus {
    let server = layout.server(id);
    v1::ServerStatus {
        name: server.name.clone(),
        dc: layout.dc_name(server.dc).to_owned(),
        address: network.address(id).to_owned(),
        nodes: layout.nodes(id).count() as u32,
        state: ServerState::Down.into(),
        ..Default::default()
    }
}

fn describe_server(home: &Server, survey: &Survey, id: ServerId, status: &mut v1::ServerStatus) {
    let (layout, Some(seen)) = (home.layout(), survey.0.get(&id)) else { return };
    let details = match &seen.details {
        Ok(details) => details,
        Err(why) => return status.problem.clone_from(why),
    };
    status.set_state(ServerState::Up);
    status.round_trip_us = Some(home.links.round_trip(id).as_micros() as u64);
    status.problem = details.problems.join("\n");
    status.clock_offset_us = Some(seen.clock_offset_us);
    status.hint_bytes = details.hints.iter().map(|(_, bytes)| bytes).sum();
    status.version.clone_from(&details.release);
    let down = layout
        .servers_ever()
        .zip(&details.links)
        .filter(|(to, link)| link.is_none() && layout.has_server(*to));
    status.unreached = down.map(|(to, _)| layout.name(to).to_owned()).collect();
}

/// A data centre without its nodes and links.
fn sum_up(layout: &Layout, dc: DcId, all: &[v1::ServerStatus]) -> v1::DataCentreStatus {
    let servers = || all.iter().filter(|server| server.dc == layout.dc_name(dc));
    let up = servers().find(|server| server.state() == ServerState::Up);
    let problems = servers().flat_map(|server| {
        let named = |line| match servers().count() {
            1 => String::from(line),
            _ => format!("{}: {line}", server.name),
        };
        server.problem.lines().map(named).collect::<Vec<_>>()
    });
    v1::DataCentreStatus {
        name: layout.dc_name(dc).to_owned(),
        address: up.or(servers().next()).map(|server| server.address.clone()).unwrap_or_default(),
        reachable: up.is_some(),
        round_trip_us: servers().filter_map(|server| server.round_trip_us).min(),
        problem: problems.collect::<Vec<_>>().join("\n"),
        clock_offset_us: servers().filter_map(|own| own.clock_offset_us).max_by_key(|us| us.abs()),
        hint_bytes: servers().map(|server| server.hint_bytes).sum(),
        ..Default::default()
    }
}

/// The best link from any server of one data centre to any of each other.
fn links_of(layout: &Layout, survey: &Survey, from: DcId) -> Vec<v1::LinkStatus> {
    let answered =
        || layout.servers_in(from).filter_map(|id| survey.0.get(&id)?.details.as_ref().ok());
    let link = |to| {
        let times = answered().flat_map(|details| {
            layout.servers_in(to).filter_map(|id| *details.links.get(id.index())?)
        });
        let round_trip_us = times.min();
        v1::LinkStatus {
            to: layout.dc_name(to).to_owned(),
            up: round_trip_us.is_some(),
            round_trip_us,
        }
    };
    layout.dcs().filter(|&to| to != from && answered().next().is_some()).map(link).collect()
}

fn node_status(home: &Server, survey: &Survey, node: NodeId) -> v1::NodeStatus {
    let (seen, index) = (survey.0.get(&node.server), usize::from(node.index));
    let hints = survey.details().flat_map(|details| &details.hints);
    let mut status = v1::NodeStatus {
        server: home.layout().name(node.server).to_owned(),
        number: u32::from(node.index) + 1,
        hint_bytes: hints.filter(|(target, _)| *target == node).map(|(_, bytes)| bytes).sum(),
        ..Default::default()
    };

    let (details, report) =
        (seen.and_then(|own| own.details.as_ref().ok()), seen.and_then(|own| own.report.as_ref()));
    if let Some(report) = report.and_then(|report| report.nodes.get(index)) {
        let note = details.and_then(|details| details.rebuild_notes.get(index)).cloned();
        describe_node(home, node, report, note.unwrap_or_default(), &mut status);
    }
    if report.is_some_and(|report| report.stalled >> index & 1 == 1) {
        status.set_state(NodeState::Failed);
        status.note = "its disk hangs: a write has waited for seconds".to_owned();
    }
    if report.is_some_and(|report| report.disabled >> index & 1 == 1) {
        status.set_state(NodeState::Disabled);
    }
    if details.is_none() {
        status.set_state(NodeState::Unreachable);
    }
    status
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
        for shard in relation.placement.shards().iter().filter(|own| own.copies().contains(&node)) {
            let (fragments, shard) = (shard.fragments.len() as u32, relation.at(shard).id);
            status.fragments_to_rebuild += fragments;
            status.fragments_rebuilt += if report.rebuilt.contains(&shard) { fragments } else { 0 };
        }
    }
}

fn describe_relations(home: &Server, survey: &Survey, has_leader: bool) -> Vec<v1::RelationStatus> {
    let (catalog, shards) = (home.catalog.current(), survey.shards());
    let traffic = survey.traffic();
    let statuses = catalog.relations().map(|relation| {
        let health = RelationHealth::of(relation, &shards);
        let mut policies = home.replicas.policies_met(relation, &Policy::PLAIN, true);
        if relation.is_ordered() {
            // The log makes its writes durable, so one copy of each shard is enough to serve.
            let serves = has_leader && policies.contains(&Policy::One);
            policies = serves.then_some(Policy::QUORUM).into_iter().collect();
        }
        policies.retain(|policy| {
            relation.guarantee == Guarantee::Tunable
                || [&relation.read, &relation.write].contains(&policy)
        });
        let traffic = traffic.get(&relation.id).copied().unwrap_or_default();
        v1::RelationStatus {
            records: health.size.map(|size| size.records),
            bytes: health.size.map(|size| size.bytes),
            reads_per_second: traffic.reads,
            writes_per_second: traffic.writes,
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

//! What the status page draws. Only the page that the same process serves may rely on its shape.

use futures::future::OptionFuture;
use quorate_model::{Guarantee, Policy, Relation};
use quorate_replication::Server;
use quorate_wire::v1;
use serde_json::{Value, json};

use crate::service::Frontend;

pub async fn overview(frontend: &Frontend) -> Value {
    let status = frontend.status().await;
    let changing =
        frontend.opened_home().filter(|home| !home.server.catalog.current().is_settled());
    let layout = OptionFuture::from(
        changing.map(|home| async { home.show_layout(&home.server.survey().await) }),
    )
    .await;
    let relations = frontend.opened_home().map(|home| {
        let catalog = home.server.catalog.current();
        let describe = |health: &v1::RelationStatus| {
            Some(relation(&home.server, catalog.find(&health.name).ok()?, health))
        };
        status.relations.iter().filter_map(describe).collect::<Vec<_>>()
    });
    json!({
        "cluster_id": status.cluster_id,
        "home": status.home,
        "version": status.version,
        "server": status.server,
        "leader": status.leader_server,
        "secured": frontend.network.tls.is_some(),
        "waiting_for": status.waiting_for,
        "dcs": status.dcs.iter().map(data_centre).collect::<Vec<_>>(),
        "servers": status.servers.iter().map(server).collect::<Vec<_>>(),
        "relations": relations.unwrap_or_default(),
        "layout": layout.as_ref().map(layout_change),
        "history": frontend.meters.history(),
    })
}

fn layout_change(layout: &v1::ShowLayoutResponse) -> Value {
    let describe = |own: &v1::Move| {
        json!({
            "relation": own.relation,
            "first": own.first_fragment,
            "fragments": own.fragments,
            "sources": own.sources,
            "targets": own.targets,
            "step": own.step().as_str_name().trim_start_matches("MOVE_STEP_").to_lowercase(),
            "bytes": own.bytes,
            "copied_bytes": own.copied_bytes,
            "waits_for": own.waits_for,
        })
    };
    let moves: Vec<Value> = layout.moves.iter().map(describe).collect();
    json!({"paused": layout.paused, "waiting_for": layout.waiting_for, "moves": moves})
}

fn server(server: &v1::ServerStatus) -> Value {
    json!({
        "name": server.name,
        "dc": server.dc,
        "address": server.address,
        "up": server.state() == v1::ServerState::Up || server.round_trip_us.is_some(),
        "state": server.state().as_str_name().trim_start_matches("SERVER_STATE_").to_lowercase(),
        "voter": server.voter,
        "problem": server.problem,
        "round_trip_us": server.round_trip_us,
        "clock_offset_us": server.clock_offset_us,
        "unreached": server.unreached,
        "version": server.version,
    })
}

fn data_centre(dc: &v1::DataCentreStatus) -> Value {
    let link = |link: &v1::LinkStatus| json!({"to": link.to, "up": link.up, "round_trip_us": link.round_trip_us});
    let node = |node: &v1::NodeStatus| {
        // The figures of an absent node are zeros, or what it last reported.
        let present = !matches!(node.state(), v1::NodeState::Unreachable | v1::NodeState::Failed);
        json!({
            "server": node.server,
            "number": node.number,
            "state": node.state().as_str_name().trim_start_matches("NODE_STATE_").to_lowercase(),
            "note": node.note,
            "disk_bytes": present.then_some(node.disk_bytes),
            "records": present.then_some(node.records),
            "hint_bytes": node.hint_bytes,
            "fragments_rebuilt": node.fragments_rebuilt,
            "fragments_to_rebuild": node.fragments_to_rebuild,
            "possible_loss": node.possible_loss,
        })
    };
    json!({
        "name": dc.name,
        "reachable": dc.reachable,
        "links": dc.links.iter().map(link).collect::<Vec<_>>(),
        "nodes": dc.nodes.iter().map(node).collect::<Vec<_>>(),
    })
}

fn relation(home: &Server, relation: &Relation, health: &v1::RelationStatus) -> Value {
    let (layout, placement, now) = (home.layout(), &relation.placement, home.clock.now());
    let shards = placement.shards().iter().map(|own| {
        let shard = relation.at(own).id;
        let copies = own.nodes(own.serving().all()).map(|node| {
            let refusal = home.replicas.alive(node, shard, true).err().map(|why| why.to_string());
            json!({"node": layout.node_name(node), "refusal": refusal})
        });
        let fragments = &own.fragments;
        json!({"first": fragments.start, "fragments": fragments.len(), "copies": copies.collect::<Vec<_>>()})
    });
    let age_us = |time_us: u64| (time_us > 0).then(|| now.0.saturating_sub(time_us));
    let columns = |list: &[quorate_model::Column]| {
        list.iter().filter(|own| own.is_live()).map(ToString::to_string).collect::<Vec<_>>()
    };
    json!({
        "name": relation.name,
        "guarantee": relation.guarantee.to_string(),
        "key": columns(&relation.schema.key),
        "value": columns(&relation.schema.value),
        "read": relation.read.to_string(),
        "write": relation.write.to_string(),
        "replicas": placement.replicas(),
        "fragments": placement.fragments(),
        "records": health.records,
        "bytes": health.bytes,
        "reads": health.reads_per_second,
        "writes": health.writes_per_second,
        "policies": policies(home, relation),
        "shards": shards.collect::<Vec<_>>(),
        "agreed_age_us": age_us(health.agreed_at_us),
        "purge_overdue_us": age_us(health.purge_due_since_us),
        "purge_held_by": health.purge_held_by,
    })
}

/// Each policy that a request may use here, and whether a write with it could be met now.
fn policies(home: &Server, relation: &Relation) -> Vec<Value> {
    let mut usable = match relation.guarantee {
        Guarantee::Tunable => Policy::PLAIN.to_vec(),
        Guarantee::Linearizable => Vec::new(),
        Guarantee::Serializable => return Vec::new(),
    };
    for default in [&relation.read, &relation.write] {
        if !usable.contains(default) {
            usable.push(default.clone());
        }
    }
    let met = home.replicas.policies_met(relation, &usable, true);
    let describe = |policy: &Policy| {
        relation.requirement(policy, home.layout(), home.membership.home()).ok()?;
        Some(json!({"name": policy.to_string(), "met": met.contains(policy)}))
    };
    usable.iter().filter_map(describe).collect()
}

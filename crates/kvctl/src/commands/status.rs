use std::time::{Duration, SystemTime};

use indicatif::BinaryBytes;
use quorate_client::{
    DataCentreStatus, NodeState, NodeStatus, RelationStatus, ServerState, ServerStatus, Status,
    Value,
};
use serde_json::json;

use crate::failure::Result;
use crate::globals::Globals;
use crate::output::{Format, Printer, number, print_line, printable};

const POSSIBLE_LOSS: &str = "possible loss of writes that only copies lost together had; `kvctl node accept-loss` clears this";

pub async fn run(globals: &Globals) -> Result {
    let status = globals.client()?.status().await?;
    match globals.format() {
        Format::Json => print_line(as_json(&status)),
        Format::Table => print_tables(&status),
        Format::Csv => {
            let names =
                ["dc", "node", "state", "records", "disk_bytes", "hint_bytes", "note", "server"];
            Printer::new(Format::Csv, names).print(nodes(&status).map(|(dc, node)| {
                let [records, disk, hints] =
                    [node.records, node.disk_bytes, node.hint_bytes].map(number);
                let state = node.state.to_string().into();
                [
                    (&dc.name).into(),
                    node.number.into(),
                    state,
                    records,
                    disk,
                    hints,
                    node_note(node).into(),
                    (&node.server).into(),
                ]
            }))
        }
    }
}

fn nodes(status: &Status) -> impl Iterator<Item = (&DataCentreStatus, &NodeStatus)> {
    status.dcs.iter().flat_map(|dc| dc.nodes.iter().map(move |node| (dc, node)))
}

fn print_tables(status: &Status) -> Result {
    let asked =
        if status.server == status.home { String::new() } else { format!(" at {}", status.server) };
    print_line(printable(&format!(
        "cluster {}, home {}{asked}, leader {}, version {}",
        status.cluster_id.as_deref().unwrap_or("not formed yet"),
        status.home,
        status.leader_server.as_deref().unwrap_or("unknown"),
        status.version
    )))?;
    let voters = || status.servers.iter().filter(|server| server.voter);
    let (reached, all) = (voters().filter(|own| own.is_up()).count(), voters().count());
    if status.cluster_id.is_some() && reached * 2 <= all {
        let kind = if [status.dcs.len(), status.servers.len()] == [all; 2] {
            "data centres"
        } else {
            "voters"
        };
        print_line(printable(&format!(
            "NO MAJORITY: {} reaches {reached} of the {all} {kind}, and whatever needs a majority fails",
            status.server
        )))?;
    }
    for cause in &status.waiting_for {
        print_line(format!("waiting for: {}", printable(cause)))?;
    }
    let names =
        ["server", "dc", "address", "state", "voter", "round trip", "clock", "hints kept", "note"];
    print_table(names, status.servers.iter().map(server_row))?;
    let names = ["node", "state", "records", "disk", "hints waiting", "note"];
    print_table(names, nodes(status).map(|(_, node)| node_row(node)))?;
    let names =
        ["relation", "records", "size", "copies agreed", "purged to", "policies met now", "note"];
    print_table(names, status.relations.iter().map(relation_row))
}

fn print_table<const N: usize>(
    names: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result {
    print_line("")?;
    Printer::new(Format::Table, names).print(rows.map(|row| row.map(Value::from)))
}

fn if_known(text: Option<String>) -> String {
    text.unwrap_or_else(|| "-".to_owned())
}

fn server_row(server: &ServerStatus) -> [String; 9] {
    let is_down = server.state == ServerState::Down;
    let cut = (!server.unreached.is_empty())
        .then(|| format!("can't reach {}", server.unreached.join(", ")));
    [
        server.name.clone(),
        server.dc.clone(),
        server.address.clone(),
        if is_down { "unreachable".to_owned() } else { server.state.to_string() },
        if server.voter { "yes" } else { "no" }.to_owned(),
        if_known(server.round_trip.map(|time| format!("{:.1} ms", time.as_secs_f64() * 1e3))),
        if_known(server.clock_offset_us.map(|micros| format!("{:+} ms", micros / 1000))),
        if_known((!is_down).then(|| BinaryBytes(server.hint_bytes).to_string())),
        server.problem.iter().cloned().chain(cut).collect::<Vec<_>>().join("; "),
    ]
}

fn node_row(node: &NodeStatus) -> [String; 6] {
    // The figures of an absent node are zeros, or what it last reported.
    let present = !matches!(node.state, NodeState::Unreachable | NodeState::Failed);
    [
        format!("{}/{}", node.server, node.number),
        node.state.to_string(),
        if_known(present.then(|| node.records.to_string())),
        if_known(present.then(|| BinaryBytes(node.disk_bytes).to_string())),
        BinaryBytes(node.hint_bytes).to_string(),
        node_note(node).unwrap_or_default(),
    ]
}

fn node_note(node: &NodeStatus) -> Option<String> {
    let rebuilt =
        format!("{} of {} fragments rebuilt", node.fragments_rebuilt, node.fragments_to_rebuild);
    let notes = [
        (node.state == NodeState::Rebuilding).then_some(rebuilt),
        node.note.clone(),
        node.possible_loss.then(|| POSSIBLE_LOSS.to_owned()),
    ];
    Some(notes.into_iter().flatten().collect::<Vec<_>>().join("; ")).filter(|all| !all.is_empty())
}

fn relation_row(relation: &RelationStatus) -> [String; 7] {
    let due =
        relation.purge_due_since.map(|since| format!("a purge fell due {}", ago(Some(since))));
    let held = (!relation.purge_held_by.is_empty())
        .then(|| format!("the purge floor is held back by {}", relation.purge_held_by.join(", ")));
    [
        relation.name.clone(),
        if_known(relation.records.map(|records| records.to_string())),
        if_known(relation.bytes.map(|bytes| BinaryBytes(bytes).to_string())),
        ago(relation.agreed_at),
        ago(relation.purged_to),
        relation.policies_met.join(" "),
        due.into_iter().chain(held).collect::<Vec<_>>().join("; "),
    ]
}

fn ago(time: Option<SystemTime>) -> String {
    time.map_or("-".to_owned(), |time| {
        let seconds = Duration::from_secs(time.elapsed().unwrap_or_default().as_secs());
        format!("{} ago", humantime::format_duration(seconds))
    })
}

fn as_json(status: &Status) -> serde_json::Value {
    let time =
        |time: Option<SystemTime>| time.map(|t| humantime::format_rfc3339_micros(t).to_string());
    let relations = status.relations.iter().map(|relation| {
        json!({
            "name": relation.name,
            "agreed_at": time(relation.agreed_at),
            "purged_to": time(relation.purged_to),
            "purge_due_since": time(relation.purge_due_since),
            "purge_held_by": relation.purge_held_by,
            "policies_met": relation.policies_met,
            "records": relation.records,
            "bytes": relation.bytes,
            "reads_per_second": relation.reads_per_second,
            "writes_per_second": relation.writes_per_second,
        })
    });
    json!({
        "cluster_id": status.cluster_id,
        "home": status.home,
        "server": status.server,
        "leader": status.leader,
        "leader_server": status.leader_server,
        "version": status.version,
        "waiting_for": status.waiting_for,
        "dcs": status.dcs.iter().map(dc_json).collect::<Vec<_>>(),
        "servers": status.servers.iter().map(server_json).collect::<Vec<_>>(),
        "relations": relations.collect::<Vec<_>>(),
    })
}

fn micros(time: Option<Duration>) -> Option<u64> {
    time.map(|time| time.as_micros() as u64)
}

fn server_json(server: &ServerStatus) -> serde_json::Value {
    json!({
        "name": server.name,
        "dc": server.dc,
        "address": server.address,
        "nodes": server.nodes,
        "voter": server.voter,
        "state": server.state.to_string(),
        "problem": server.problem,
        "round_trip_us": micros(server.round_trip),
        "clock_offset_us": server.clock_offset_us,
        "hint_bytes": server.hint_bytes,
        "unreached": server.unreached,
        "version": server.version,
    })
}

fn dc_json(dc: &DataCentreStatus) -> serde_json::Value {
    let nodes = dc.nodes.iter().map(|node| {
        json!({
            "server": node.server,
            "node": node.number,
            "state": node.state.to_string(),
            "note": node.note,
            "records": node.records,
            "disk_bytes": node.disk_bytes,
            "hint_bytes": node.hint_bytes,
            "fragments_rebuilt": node.fragments_rebuilt,
            "fragments_to_rebuild": node.fragments_to_rebuild,
            "possible_loss": node.possible_loss,
        })
    });
    let links = dc.links.iter().map(
        |link| json!({ "to": link.to, "up": link.up, "round_trip_us": micros(link.round_trip) }),
    );
    json!({
        "name": dc.name,
        "address": dc.address,
        "reachable": dc.reachable,
        "round_trip_us": micros(dc.round_trip),
        "clock_offset_us": dc.clock_offset_us,
        "hint_bytes": dc.hint_bytes,
        "problem": dc.problem,
        "nodes": nodes.collect::<Vec<_>>(),
        "links": links.collect::<Vec<_>>(),
    })
}

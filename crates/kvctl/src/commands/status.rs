use std::time::{Duration, SystemTime};

use indicatif::BinaryBytes;
use quorate_client::{DataCentreStatus, NodeState, NodeStatus, RelationStatus, Status, Value};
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
            let names = ["dc", "node", "state", "records", "disk_bytes", "hint_bytes", "note"];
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
                ]
            }))
        }
    }
}

fn nodes(status: &Status) -> impl Iterator<Item = (&DataCentreStatus, &NodeStatus)> {
    status.dcs.iter().flat_map(|dc| dc.nodes.iter().map(move |node| (dc, node)))
}

fn print_tables(status: &Status) -> Result {
    print_line(printable(&format!(
        "cluster {}, home {}, leader {}, version {}",
        status.cluster_id.as_deref().unwrap_or("not formed yet"),
        status.home,
        status.leader.as_deref().unwrap_or("unknown"),
        status.version
    )))?;
    let (reached, all) = (status.dcs.iter().filter(|dc| dc.reachable).count(), status.dcs.len());
    if status.cluster_id.is_some() && reached * 2 <= all {
        print_line(printable(&format!(
            "NO MAJORITY: {} reaches {reached} of the {all} data centres, and whatever needs a majority fails",
            status.home
        )))?;
    }
    for cause in &status.waiting_for {
        print_line(format!("waiting for: {}", printable(cause)))?;
    }
    let names = ["dc", "address", "state", "round trip", "clock", "hints kept", "note"];
    print_table(names, status.dcs.iter().map(dc_row))?;
    let names = ["node", "state", "records", "disk", "hints waiting", "note"];
    print_table(names, nodes(status).map(node_row))?;
    let names = ["relation", "copies agreed", "purged to", "policies met now", "note"];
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

fn dc_row(dc: &DataCentreStatus) -> [String; 7] {
    let cut = dc.links.iter().filter(|link| dc.reachable && !link.up);
    let cut = cut.map(|link| format!("can't reach {}", link.to));
    [
        dc.name.clone(),
        dc.address.clone(),
        if dc.reachable { "up" } else { "unreachable" }.to_owned(),
        if_known(dc.round_trip.map(|time| format!("{:.1} ms", time.as_secs_f64() * 1e3))),
        if_known(dc.clock_offset_us.map(|micros| format!("{:+} ms", micros / 1000))),
        if_known(dc.reachable.then(|| BinaryBytes(dc.hint_bytes).to_string())),
        dc.problem.iter().cloned().chain(cut).collect::<Vec<_>>().join("; "),
    ]
}

fn node_row((dc, node): (&DataCentreStatus, &NodeStatus)) -> [String; 6] {
    // The figures of an absent node are zeros, or what it last reported.
    let present = !matches!(node.state, NodeState::Unreachable | NodeState::Failed);
    [
        format!("{}/{}", dc.name, node.number),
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

fn relation_row(relation: &RelationStatus) -> [String; 5] {
    let due =
        relation.purge_due_since.map(|since| format!("a purge fell due {}", ago(Some(since))));
    let held = (!relation.purge_held_by.is_empty())
        .then(|| format!("the purge floor is held back by {}", relation.purge_held_by.join(", ")));
    [
        relation.name.clone(),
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
        })
    });
    json!({
        "cluster_id": status.cluster_id,
        "home": status.home,
        "leader": status.leader,
        "version": status.version,
        "waiting_for": status.waiting_for,
        "dcs": status.dcs.iter().map(dc_json).collect::<Vec<_>>(),
        "relations": relations.collect::<Vec<_>>(),
    })
}

fn dc_json(dc: &DataCentreStatus) -> serde_json::Value {
    let nodes = dc.nodes.iter().map(|node| {
        json!({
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
    let micros = |time: Option<Duration>| time.map(|time| time.as_micros() as u64);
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

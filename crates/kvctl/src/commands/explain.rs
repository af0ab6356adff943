use quorate_client::{Anomaly, Cost, Explanation, Finding, Guarantee, Policy, Remedy, Value};
use serde_json::json;

use crate::failure::Result;
use crate::globals::Globals;
use crate::output::{Format, Printer, counted, print_line, printable};

const EXAMPLES: &str = "\
Examples:
  kvctl explain users
  kvctl explain users --read local_quorum --write each_quorum -o json";

/// Say what a relation's policies cost, what they survive, and which anomalies they allow
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    /// Another read policy than its own, on a tunable relation
    #[arg(long, value_name = "POLICY")]
    read: Option<Policy>,
    /// Another write policy than its own, on a tunable relation
    #[arg(long, value_name = "POLICY")]
    write: Option<Policy>,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let told = globals.client()?.explain(&args.relation, args.read, args.write).await?;
    match globals.format() {
        Format::Json => print_line(as_json(&args.relation, &told)),
        Format::Table => {
            in_words(&args.relation, &told).iter().try_for_each(|line| print_line(printable(line)))
        }
        Format::Csv => Printer::new(Format::Csv, ["anomaly", "possible", "why", "remedy"]).print(
            told.findings.iter().map(|finding| -> [Value; 4] {
                let remedy = finding.remedies.first().map(|remedy| change(remedy, &told));
                let anomaly = finding.anomaly.to_string();
                [anomaly.into(), finding.possible.into(), (&finding.why).into(), remedy.into()]
            }),
        ),
    }
}

fn as_json(relation: &str, told: &Explanation) -> serde_json::Value {
    let cost = |cost: &Cost| {
        json!({
            "policy": cost.policy.to_string(),
            "copies": cost.copies,
            "dcs": cost.dcs,
            "depends_on": cost.depends_on,
            "survives_nodes": cost.survives_nodes,
            "survives_servers": cost.survives_servers,
            "survives_dcs": cost.survives_dcs,
            "wan_round_trips": cost.wan_round_trips,
            "latency_us": cost.latency.map(|latency| latency.as_micros() as u64),
        })
    };
    let remedy = |remedy: &Remedy| {
        json!({
            "guarantee": remedy.guarantee.to_string(),
            "read": remedy.read_policy.to_string(),
            "write": remedy.write_policy.to_string(),
        })
    };
    let findings = told.findings.iter().map(|finding| {
        json!({
            "anomaly": finding.anomaly.to_string(),
            "possible": finding.possible,
            "why": finding.why,
            "remedies": finding.remedies.iter().map(remedy).collect::<Vec<_>>(),
        })
    });
    json!({
        "relation": relation,
        "home": told.home,
        "guarantee": told.guarantee.to_string(),
        "copies": told.copies,
        "overlap": told.overlap,
        "appropriate": told.appropriate,
        "read": cost(&told.read),
        "write": cost(&told.write),
        "anomalies": findings.collect::<Vec<_>>(),
    })
}

fn in_words(relation: &str, told: &Explanation) -> Vec<String> {
    let Explanation { guarantee, home, .. } = told;
    let copies = copies(told.copies);
    let mut lines =
        vec![format!("{relation} is {guarantee}, with {copies} of each row. The home is {home}.")];
    lines.extend(cost_in_words("read", &told.read, told));
    lines.extend(cost_in_words("write", &told.write, told));
    lines.extend([String::new(), pair_in_words(told).to_owned()]);
    for (possible, heading) in [(true, "Can happen:"), (false, "Can't happen:")] {
        let mut findings =
            told.findings.iter().filter(|found| found.possible == possible).peekable();
        lines.extend(findings.peek().into_iter().flat_map(|_| ["", heading].map(String::from)));
        lines.extend(findings.flat_map(|finding| finding_in_words(finding, told)));
    }
    lines
}

fn copies(count: u32) -> String {
    format!("{count} {}", if count == 1 { "copy" } else { "copies" })
}

fn cost_in_words(kind: &str, cost: &Cost, told: &Explanation) -> [String; 5] {
    let dcs = |count: u32| counted(count.into(), "data centre");
    let (heading, needs) = match told.guarantee {
        Guarantee::Serializable => (
            format!("A {kind}"),
            format!(
                "a majority of the voters, in at least {}, and one copy of each row that it reads",
                dcs(cost.dcs)
            ),
        ),
        _ => (
            format!("A {kind} at {}", cost.policy),
            format!("{} of {}, in at least {}", cost.copies, copies(told.copies), dcs(cost.dcs)),
        ),
    };
    let vital = match &cost.depends_on[..] {
        [] => String::new(),
        names => format!("; it can't do without {}", names.join(", ")),
    };
    let (nodes, servers) = (
        counted(cost.survives_nodes.into(), "node"),
        counted(cost.survives_servers.into(), "server"),
    );
    let survives = match (cost.survives_servers, cost.survives_dcs) {
        _ if cost.survives_nodes == 0 => "can fail if one node is lost".to_owned(),
        (0, _) => {
            format!("survives the loss of any {nodes}, but not always of a server or a data centre")
        }
        (_, 0) => format!(
            "survives the loss of any {nodes} or {servers}, but not always of a data centre"
        ),
        (_, lost) => {
            format!("survives the loss of any {nodes}, of any {servers}, or of any {}", dcs(lost))
        }
    };
    let trips = counted(cost.wan_round_trips.into(), "WAN round trip");
    let waits = match (cost.wan_round_trips, cost.latency) {
        (0, _) => "waits for no other data centre".to_owned(),
        (_, Some(time)) => format!("takes {trips}, about {:.1} ms", time.as_secs_f64() * 1e3),
        (_, None) => format!("takes {trips}, and what it needs is out of reach now"),
    };
    let indent = |line: String| format!("  {line}");
    [
        String::new(),
        heading,
        indent(format!("needs {needs}{vital}")),
        indent(survives),
        indent(waits),
    ]
}

fn pair_in_words(told: &Explanation) -> &'static str {
    match (told.guarantee, told.overlap, told.appropriate) {
        (Guarantee::Serializable, ..) => "Any two majorities overlap, and no policy applies.",
        (_, true, true) => "The policies overlap, and are appropriate: they would in any layout.",
        (_, true, false) => "The policies overlap in this layout, but are not an appropriate pair.",
        (_, false, _) => "The policies don't overlap, so they are not an appropriate pair.",
    }
}

fn finding_in_words(finding: &Finding, told: &Explanation) -> Vec<String> {
    let name = match finding.anomaly {
        Anomaly::IndependentReads => "independent reads that disagree".to_owned(),
        Anomaly::LostWrite => "a write lost to clock skew".to_owned(),
        other => other.to_string().replace('_', " "),
    };
    let changes: Vec<String> = finding.remedies.iter().map(|remedy| change(remedy, told)).collect();
    let advice =
        (!changes.is_empty()).then(|| format!("    to remove it: {}", changes.join("; or ")));
    [format!("  {name}: {}", finding.why)].into_iter().chain(advice).collect()
}

/// What a remedy changes.
fn change(remedy: &Remedy, told: &Explanation) -> String {
    let Remedy { guarantee, read_policy: read, write_policy: write, .. } = remedy;
    match guarantee {
        Guarantee::Serializable => "use a serializable relation".to_owned(),
        _ if *guarantee != told.guarantee => {
            format!("use a {guarantee} relation with read {read} and write {write}")
        }
        _ if *write == told.write.policy => format!("read at {read}"),
        _ if *read == told.read.policy => format!("write at {write}"),
        _ => format!("read at {read} and write at {write}"),
    }
}

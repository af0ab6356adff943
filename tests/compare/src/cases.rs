//! The ratios against etcd, and against NATS if `NATS` names its program.

use std::sync::Arc;

use clap::ValueEnum;
use futures::future::OptionFuture;
use quorate_wire::v1::store_client::StoreClient;
use serde_json::json;

use crate::Effort;
use crate::data::KEYS;
use crate::etcd::Etcd;
use crate::load::{Load, Pairs, interleave, measure, median};
use crate::nats::Nats;
use crate::ours::{self, GUARANTEES, Sdk, Unary};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Case {
    Write,
    Read,
    Mixed,
    WriteUnary,
    ReadUnary,
    WriteSingle,
    LinearizableWrite,
    LinearizableRead,
    SerializableWrite,
    SerializableRead,
    SerializableSingle,
}

impl Case {
    fn relation(self) -> &'static str {
        match self {
            Self::LinearizableWrite | Self::LinearizableRead => "linearizable",
            Self::SerializableWrite | Self::SerializableRead | Self::SerializableSingle => {
                "serializable"
            }
            _ => "tunable",
        }
    }

    fn load(self, effort: Effort) -> Load {
        let writes = Load::writes(effort.run);
        match self {
            Self::Read | Self::ReadUnary | Self::LinearizableRead | Self::SerializableRead => {
                Load::reads(effort.run)
            }
            Self::Mixed => Load { write_percent: 50, ..writes },
            Self::WriteSingle | Self::SerializableSingle => Load { in_flight: 1, ..writes },
            _ => writes,
        }
    }
}

pub async fn run(cases: &[Case], effort: Effort, json: bool) {
    if !json {
        println!(
            "{:<19} {:>5} {:>12} {:>17} {:>13} {:>13} {:>11} {:>5}",
            "case", "ratio", "spread", "requests/s", "p50 ms", "p99 ms", "CPU µs", "steal"
        );
    }
    // It keeps only each key's latest value, so one serves all cases.
    let nats = OptionFuture::from(std::env::var_os("NATS").map(Nats::start)).await;
    for relation in GUARANTEES
        .into_iter()
        .filter(|relation| cases.iter().any(|case| case.relation() == *relation))
    {
        // Each guarantee gets fresh stores, so that neither side drags the other cases' history along.
        let (cluster, mut etcd) =
            (ours::builder(&[relation], "").start().await, Etcd::start().await);
        let sdk = Sdk::new(cluster.client(), relation);
        ours::fill(&sdk.client, relation, 0..KEYS).await;
        etcd.fill().await;
        let unary = Arc::new(Unary(
            StoreClient::connect(format!("http://{}", cluster.servers()[0].address()))
                .await
                .expect("the home listens"),
        ));
        for &case in cases.iter().filter(|case| case.relation() == relation) {
            let (load, cpu) = (case.load(effort), || ours::cpu_time(&cluster));
            let (connections, set_up) = etcd.best_connections(load).await;
            let quorate = async || match case {
                Case::WriteUnary | Case::ReadUnary => measure(&unary, load, cpu).await,
                _ => measure(&sdk, load, cpu).await,
            };
            let pairs = interleave(effort.rounds, &quorate, async || {
                etcd.measure(&connections, load).await
            })
            .await;
            report(case, &pairs, &format!("etcd {}, connections: {set_up}", etcd.version), json);
            if let Some(nats) = &nats {
                let pairs =
                    interleave(effort.rounds, &quorate, async || nats.measure(load).await).await;
                report(case, &pairs, "NATS", json);
            }
        }
    }
}

/// Where there are two figures, the first is Quorate's and the second the peer's.
fn report(case: Case, pairs: &Pairs, against: &str, json: bool) {
    let case = case.to_possible_value().expect("no case is hidden").get_name().to_owned();
    let (ratio, spread) = (median(pairs.ratios()), pairs.spread());
    let (rate, cpu, steal) = (
        pairs.medians(|run| run.per_second),
        pairs.medians(|run| run.cpu_us),
        pairs.medians(|run| run.steal),
    );
    let (p50, p99) = (pairs.medians(|run| run.millis(0.5)), pairs.medians(|run| run.millis(0.99)));
    if json {
        let side = |at: usize| json!({"per_second": rate[at], "p50_ms": p50[at], "p99_ms": p99[at], "cpu_us": cpu[at], "steal": steal[at]});
        return println!(
            "{}",
            json!({"case": case, "ratio": ratio, "spread": spread, "quorate": side(0), "etcd": side(1), "against": against})
        );
    }
    let both =
        |[ours, theirs]: [f64; 2], digits: usize| format!("{ours:.digits$} / {theirs:.digits$}");
    let (spread, steal) =
        (format!("{:.1} to {:.1}", spread[0], spread[1]), 100.0 * steal[0].max(steal[1]));
    println!(
        "{case:<19} {ratio:>5.1} {spread:>12} {:>17} {:>13} {:>13} {:>11} {steal:>4.0}%  {against}",
        both(rate, 0),
        both(p50, 2),
        both(p99, 1),
        both(cpu, 0)
    );
}

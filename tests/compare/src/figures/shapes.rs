//! How the cost grows with the data and with the cluster.

use std::sync::Arc;
use std::time::Instant;

use quorate_client::Client;
use quorate_tests::{Port, Process, eventually, program, quorate};

use super::{large_sizes, peak_mib};
use crate::Effort;
use crate::data::KEYS;
use crate::load::{Load, interleave, measure};
use crate::ours::{self, Filled, Sdk};

pub async fn scale(effort: Effort) {
    let usual = Filled::start(ours::builder(&["tunable"], ""), KEYS).await;
    let (large, mut filled) = (Filled::start(ours::builder(&["tunable"], ""), 0).await, 0);
    for &keys in large_sizes(effort) {
        let began = Instant::now();
        let slowest = ours::fill(&large.sdk.client, "tunable", filled..keys).await;
        let rate = (keys - filled) as f64 / began.elapsed().as_secs_f64();
        println!(
            "scale: {keys} keys: loaded at {rate:.0} rows/s; the slowest batch took {slowest:.0?}"
        );
        filled = keys;
        for (name, load) in [("write", Load::writes(effort.run)), ("read", Load::reads(effort.run))]
        {
            let pairs = interleave(
                effort.rounds,
                async || large.when_quiet(large.measure(Load { keys, ..load })).await,
                async || large.when_quiet(usual.measure(load)).await,
            )
            .await;
            let slowest = pairs.worst(|run| run.millis(1.0));
            println!(
                "scale: {keys} keys, {name}, against {KEYS} keys: {pairs}; the slowest took {slowest:.0} ms"
            );
        }
        println!(
            "scale: {keys} keys: at most {:.0} MiB in a data centre",
            peak_mib(&large.cluster)
        );
    }
}

pub async fn shapes(effort: Effort) {
    let plain = || ours::builder(&["tunable"], "");
    let usual = Filled::start(plain(), KEYS).await;
    let loads = [("write", Load::writes(effort.run)), ("read", Load::reads(effort.run))];
    let names = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];
    let shapes = [
        ("3 nodes in each data centre", plain().nodes(3), false),
        (
            "3 copies in each data centre",
            ours::builder(&["tunable"], "replicas = 3").nodes(3),
            false,
        ),
        ("5 data centres", plain().dcs(&names[..5]), false),
        ("9 data centres", plain().dcs(&names), false),
        ("zipfian keys", plain(), true),
    ];
    for (shape, builder, zipfian) in shapes {
        let other = Filled::start(builder, KEYS).await;
        for (name, load) in loads {
            let pairs = interleave(
                effort.rounds,
                async || other.measure(Load { zipfian, ..load }).await,
                async || usual.measure(load).await,
            )
            .await;
            println!("shapes: {shape}, {name}: {pairs}");
        }
    }
    let (sdk, servers, _held) = secured().await;
    for (name, load) in loads {
        let secured =
            async || measure(&sdk, load, || servers.iter().map(Process::cpu_time).sum()).await;
        println!(
            "shapes: TLS and a token, {name}: {}",
            interleave(effort.rounds, secured, async || usual.measure(load).await).await
        );
    }
}

/// A cluster as `quorate init` makes it, but with one node in each data centre.
async fn secured() -> (Arc<Sdk>, Vec<Process>, impl Sized) {
    let directory = tempfile::tempdir().expect("there is a temporary directory");
    let (files, dcs) =
        (directory.path().join("files"), ["a", "b", "c"].map(|name| (name, Port::reserve())));
    let flags = dcs.iter().map(|(name, port)| format!("--dc={name}={}", port.address()));
    quorate(["init".as_ref(), files.as_os_str()]).args(flags).await.ok();
    let read = |name: &str| std::fs::read_to_string(files.join(name)).expect("init wrote it");
    let kept: Vec<String> = read("cluster.toml")
        .lines()
        .filter(|line| !line.starts_with("nodes") && !line.starts_with("http"))
        .map(str::to_owned)
        .collect();
    std::fs::write(files.join("cluster.toml"), kept.join("\n")).expect("the file is ours");
    let serve = |(name, _): &(&str, Port)| {
        let mut command = program("quorate");
        command.current_dir(directory.path()).args([
            "serve",
            "--config",
            "files/cluster.toml",
            "--dc",
            name,
            "--data",
            name,
        ]);
        Process::spawn(command, &directory.path().join(format!("{name}.log")))
    };
    let servers = dcs.iter().map(serve).collect();
    let builder = || {
        Client::builder([dcs[0].1.address().to_string()])
            .ca_certificate(read("ca.pem"))
            .token(read("admin.token").trim())
    };
    let client = eventually("the cluster runs", async || builder().connect().await).await;
    eventually("all is ready", async || {
        client.status().await.ok().filter(|status| status.waiting_for.is_empty()).ok_or("waiting")
    })
    .await;
    ours::fill(&client, "kv", 0..KEYS).await;
    (Sdk::new(client, "kv"), servers, (dcs, directory))
}

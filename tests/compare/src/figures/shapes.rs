//! How the cost grows with the cluster.

use std::sync::Arc;

use quorate_client::Client;
use quorate_tests::{Port, Process, eventually, program, quorate};

use crate::Effort;
use crate::data::KEYS;
use crate::load::{Load, interleave, measure};
use crate::ours::{self, Filled, Sdk};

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

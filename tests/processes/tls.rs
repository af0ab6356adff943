//! Addresses, certificates and `quorate init`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use quorate_tests::{Cluster, Run, eventually, kvctl, quorate, wait_until};
use quorate_wire::peer::{self, Frame, Greeting, Hello, peer_client::PeerClient};
use rustix::process::Signal;
use tonic::Code;

use crate::secured::{NAMES, OUTSIDER, Secured};

#[tokio::test]
async fn an_address_beyond_loopback_is_refused_without_tls() {
    let cluster = Cluster::builder().dcs(&["a"]).build();
    for flag in ["--listen", "--listen-http"] {
        Run::new(cluster["a"].command()).args([flag, "0.0.0.0:0"]).await.exits(2, "--insecure");
    }
    assert!(!cluster["a"].data().exists());
    cluster["a"].start_with(&["--listen-http", "0.0.0.0:0", "--insecure"]).await;
}

#[tokio::test]
async fn init_keeps_its_secrets_private_and_overwrites_nothing() {
    let cluster = Secured::init("").await;
    let fresh = cluster.path("fresh");
    let output = cluster.init_into(&fresh).await.ok();
    for name in ["", "admin.token", "ca.key", "dc-eu.key"] {
        assert_eq!(fresh.join(name).metadata().unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
    let token = cluster.read("fresh/admin.token");
    assert!(
        !(output.stdout + &output.stderr + &cluster.read("fresh/cluster.toml"))
            .contains(token.trim())
    );
    for name in ["cluster.toml", "ca.pem"] {
        fs::remove_file(fresh.join(name)).unwrap();
    }
    cluster.init_into(&fresh).await.exits(2, "overwrites nothing");
    assert!(cluster.read("fresh/admin.token") == token && !fresh.join("ca.pem").exists());
    for (dc, why) in
        [("eu", "NAME=HOST:PORT"), ("eu=0.0.0.0:1", "nobody can reach"), ("a..b=h:1", "DNS name")]
    {
        quorate(["init", "--dc", dc]).args([cluster.path("unmade")]).await.exits(2, why);
    }
    assert!(!cluster.path("unmade").exists());
}

#[tokio::test]
async fn a_start_with_unfit_certificates_names_the_file_and_the_need() {
    let cluster = Secured::init("").await;
    cluster.init_into(&cluster.path("other")).await.ok();
    for (file, replacement, why) in [
        ("dc-eu.pem", "dc-us.pem", "have the DNS name eu.dc.quorate.internal"),
        ("dc-eu.pem", "other/dc-eu.pem", "be signed by"),
        ("dc-eu.key", "dc-us.key", "dc-eu.key: it is not a usable key"),
        ("ca.pem", "admin.token", "ca.pem: it holds no certificate"),
    ] {
        let sound = cluster.read(file);
        cluster.write(file, &cluster.read(replacement));
        Run::new(cluster.command(0, "serve")).await.exits(2, why);
        cluster.write(file, &sound);
    }
}

#[tokio::test]
async fn a_peer_is_believed_only_for_the_name_in_its_certificate() {
    let cluster = Secured::start("").await;
    cluster.init_into(&cluster.path("other")).await.ok();
    let hello = Some(Hello {
        oldest_version: 1,
        newest_version: u32::MAX,
        sender: "us".into(),
        receiver: "eu".into(),
        layout: NAMES
            .map(|name| peer::Server { name: name.into(), dc: name.into(), nodes: 3 })
            .into(),
        epoch: 1,
        ..Hello::default()
    });
    let codes = async |keys: Option<&str>| {
        let mut peer = PeerClient::new(cluster.channel(keys));
        let greeted = peer.greet(Greeting { hello: hello.clone(), ..Greeting::default() }).await;
        let first = Frame { hello: hello.clone(), ..Frame::default() };
        let linked = peer.link(futures::stream::iter([first])).await;
        [greeted.err(), linked.err()].map(|status| status.map_or(Code::Ok, |status| status.code()))
    };
    // Its link gets as far as lacking a cluster id.
    assert_eq!(codes(Some("dc-us")).await, [Code::Ok, Code::InvalidArgument]);
    for keys in [None, Some("dc-asia"), Some(&format!("dc-{OUTSIDER}"))] {
        assert_eq!(codes(keys).await, [Code::PermissionDenied; 2], "{keys:?}");
    }
    let foreign = codes(Some("other/dc-us")).await;
    assert!(
        !foreign.contains(&Code::Ok) && !foreign.contains(&Code::InvalidArgument),
        "{foreign:?}"
    );
}

#[tokio::test]
async fn a_data_centre_at_anothers_address_is_refused_by_its_certificate() {
    let mut cluster = Secured::init("").await;
    cluster.spawn(2);
    wait_until("asia has read the file", async || cluster.log(2).contains("listens on")).await;
    cluster.write(
        "cluster.toml",
        &cluster.read("cluster.toml").replace(&cluster.address(1), &cluster.address(2)),
    );
    cluster.spawn(0);
    let admin = cluster.admin();
    eventually("eu blames the certificate", async || match admin.status().await {
        Ok(status) if status.waiting_for.concat().contains("not valid for name \"us.dc.") => Ok(()),
        other => Err(other),
    })
    .await;
}

#[tokio::test]
async fn certificates_and_their_authority_are_renewed_without_a_restart() {
    let mut cluster = Secured::start("").await;
    let token = cluster.admin_token();
    cluster.init_into(&cluster.path("new")).await.ok();
    let logged = async |cluster: &Secured, dc, words: &str| {
        wait_until(words, async || cluster.log(dc).contains(words)).await;
    };
    cluster.write("ca.pem", &(cluster.read("ca.pem") + &cluster.read("new/ca.pem")));
    for dc in 0..NAMES.len() {
        logged(&cluster, dc, "renewed certificates").await;
    }
    cluster.write("dc-eu.pem", &cluster.read("new/dc-eu.pem"));
    logged(&cluster, 0, "dc-eu.key: it is not a usable key").await;
    cluster.signal(0, Signal::HUP);
    cluster.kvctl(&token, ["write", "kv", "half", "renewed"]).await.ok();

    let trusting_only_the_new = |cluster: &Secured| {
        cluster.kvctl(&token, ["status"]).env("KVCTL_CACERT", cluster.path("new/ca.pem"))
    };
    trusting_only_the_new(&cluster).await.exits(3, "certificate").exits(3, "--cacert");
    cluster.write("dc-eu.key", &cluster.read("new/dc-eu.key"));
    wait_until("eu shows the new certificate", async || {
        trusting_only_the_new(&cluster).await.code == 0
    })
    .await;
    cluster.stop(1).await;
    cluster.spawn(1);
    cluster.ready(&token).await;

    let by_name = cluster.address(0).replace("127.0.0.1", "localhost");
    cluster.kvctl(&token, ["read", "kv", "half", "--endpoint", &by_name]).await.ok();
    let without = kvctl(["status", "--endpoint", &by_name]).env("KVCTL_CACERT", "");
    without.await.exits(3, "TLS").exits(3, "--cacert");
}

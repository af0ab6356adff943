//! No directory, address or cluster is taken for another.

use std::fs;

use quorate_client::{Policy, Reason, Status};
use quorate_tests::{Cluster, Run, Server, copy_directory};

use crate::support::*;

/// Waits until `home` gives these words as the reason for not reaching a peer.
async fn wait_problem(home: &Server, peer: usize, words: &[&str]) {
    let says_so = |status: &Status| {
        let problem = status.dcs[peer].problem.as_deref().unwrap_or_default();
        !status.dcs[peer].reachable && words.iter().all(|word| problem.contains(word))
    };
    home.wait_for(&format!("the problem is {words:?}"), says_so).await;
}

#[tokio::test]
async fn two_addresses_that_lead_to_one_server_count_once() {
    let cluster = Cluster::builder().proxied().start().await;
    let a = &cluster["a"];
    cluster.link("a", "c").redirect(cluster["b"].address());
    wait_problem(a, 2, &["expected c", "found b"]).await;
    let write = a.client().put("kv", "k", "v").policy(Policy::THREE);
    let error = assert_not_applied(write.await, Reason::TooFewCopies);
    assert_eq!(error.copies().iter().map(|dc| dc.reached).collect::<Vec<_>>(), [1, 1, 0]);
}

#[tokio::test]
async fn peers_that_swap_addresses_are_not_mistaken_and_are_found_again() {
    let cluster = Cluster::builder().proxied().start().await;
    let [a, b, c] = cluster.servers() else { unreachable!() };
    b.stop().await;
    c.stop().await;
    b.spawn(&["--listen", &c.address().to_string()]);
    c.spawn(&["--listen", &b.address().to_string()]);
    wait_problem(a, 1, &["expected b", "found c"]).await;
    wait_problem(a, 2, &["expected c", "found b"]).await;
    assert_not_applied(a.client().put("kv", "k", "v").await, Reason::TooFewCopies);

    // The proxies stand for names, which now follow their owners.
    for (from, to, now_at) in [("a", "b", c), ("c", "b", c), ("a", "c", b), ("b", "c", b)] {
        cluster.link(from, to).redirect(now_at.address());
    }
    cluster.ready().await;
    put(a, "k", "v", Policy::ALL).await;
}

#[tokio::test]
async fn a_peer_whose_name_does_not_resolve_is_only_unreachable() {
    let cluster = Cluster::builder().start().await;
    let [a, b, c] = cluster.servers() else { unreachable!() };
    a.stop().await;
    a.edit_config(&b.address().to_string(), &format!("localhost:{}", b.address().port()));
    // A name with an empty label fails without asking any name server.
    a.edit_config(&c.address().to_string(), "not..yet:7401");
    a.start().await;
    a.wait_to_reach("b", true).await;
    wait_problem(a, 2, &["not..yet"]).await;
    put(a, "k", "v", Policy::QUORUM).await;
}

#[tokio::test]
async fn a_start_with_another_layout_is_refused_and_names_the_difference() {
    let cluster = Cluster::builder().nodes(2).start().await;
    let a = &cluster["a"];
    put(a, "k", "v", Policy::ALL).await;
    a.stop().await;
    let fourth = "[[dc]]\nname = 'dublin'\naddress = '127.0.0.1:1'\n[healing]";
    for (from, to, words) in [
        ("nodes = 2", "nodes = 3", "3"),
        ("name = 'c'", "name = 'cairo'", "cairo"),
        ("[healing]", fourth, "dublin"),
    ] {
        a.edit_config(from, to);
        Run::new(a.command()).await.exits(2, "layout").exits(2, words);
        a.edit_config(to, from);
    }
    assert!(!a.node(3).exists());
    cluster.start().await;
    assert_eq!(get(a, "k", Policy::LOCAL_ONE).await.unwrap(), "v");
}

#[tokio::test]
async fn an_address_that_leads_to_another_cluster_is_refused_and_no_data_crosses() {
    let builder = Cluster::builder().dcs(&["a", "b"]).proxied();
    let (ours, theirs) = tokio::join!(builder.clone().start(), builder.start());
    let id = async |cluster: &Cluster| cluster.client().status().await.unwrap().cluster_id.unwrap();
    put(&theirs["a"], "theirs", "v", Policy::ALL).await;

    ours.link("a", "b").redirect(theirs["b"].address());
    wait_problem(&ours["a"], 1, &[&id(&ours).await, &id(&theirs).await]).await;
    put(&ours["a"], "ours", "v", Policy::ONE).await;

    // Nor does an empty directory join the stranger that it finds at its peer's address.
    ours["a"].wipe();
    ours["a"].spawn(&[]);
    let stranger = id(&theirs).await;
    let names_it = |status: &Status| status.waiting_for.iter().any(|why| why.contains(&stranger));
    assert_eq!(ours["a"].wait_for("it names the stranger", names_it).await.cluster_id, None);
    assert_eq!(keys(&theirs["b"], Policy::ALL).await, ["theirs"]);
}

#[tokio::test]
async fn a_directory_that_is_anothers_or_in_use_is_refused() {
    let cluster = Cluster::builder().dcs(&["east", "west"]).nodes(2).start().await;
    let [east, west] = cluster.servers() else { unreachable!() };
    put(east, "k", "v", Policy::ALL).await;
    let on = |dc: &Server, data: &Server| {
        Run::new(dc.command()).args(["--listen", "127.0.0.1:0"]).env("QUORATE_DATA", data.data())
    };
    on(east, east).await.exits(2, "another server is running on it as data centre east");

    east.stop().await;
    west.stop().await;
    on(west, east).await.exits(2, "belongs to data centre east, and this is west");

    east.save_copy();
    copy_directory(&east.node(2), &east.node(1));
    on(east, east).await.exits(2, "east/2").exits(2, "east/1");
    east.restore_copy();

    let identity = east.data().join("identity.json");
    let text = fs::read_to_string(&identity).unwrap();
    fs::write(&identity, text.replace("\"format\":2", "\"format\":99")).unwrap();
    on(east, east).await.exits(2, "format 99");
    east.restore_copy();

    cluster.start().await;
    assert_eq!(held(east, "k").await, ["v"; 2]);
}

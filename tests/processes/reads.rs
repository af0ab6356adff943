//! Pages over replicas that disagree, and linearizable reads of a write that half happened.

use quorate_client::{ErrorKind, Policy, column};
use quorate_tests::{Cluster, Server};
use quorate_wire::v1::{self, store_client::StoreClient, value::Kind};

use crate::support::*;

#[tokio::test]
async fn pages_of_any_size_give_each_row_once_though_replicas_hold_different_ones() {
    let cluster = Cluster::builder().nodes(3).no_healing().start().await;
    let (c, all) = (&cluster["c"], numbered(24));
    let [large, small] = [0, 1].map(|n| all.iter().skip(n).step_by(2).cloned().collect::<Vec<_>>());
    // Two of them fill a node's share of a page, so a's nodes stop short of where b's do.
    without(&cluster, "b", write_all(c, &large, Some(&"x".repeat(360_000)), Policy::QUORUM)).await;
    without(&cluster, "a", write_all(c, &small, Some("v"), Policy::QUORUM)).await;
    cluster.take_down("c").await;

    for (home, page_size) in [("a", 1), ("b", 2), ("a", 5), ("b", 1000)] {
        let read = || cluster[home].client().read("kv").page_size(page_size);
        for read in [read(), read().keys(all.clone())] {
            let rows = read.rows().into_vec().await.unwrap();
            assert_eq!(rows.iter().map(key_of).collect::<Vec<_>>(), all, "pages of {page_size}");
        }
    }
}

#[tokio::test]
async fn a_scan_of_many_shards_keeps_to_its_page_size_and_goes_on_from_any_of_its_tokens() {
    let cluster = Cluster::builder().dcs(&["a"]).nodes(8).start().await;
    let (a, all) = (&cluster["a"], numbered(100));
    write_all(a, &all, Some("v"), Policy::ALL).await;
    let store = StoreClient::connect(format!("http://{}", a.address())).await.unwrap();
    let scan = async |page_token, limit| {
        let request = v1::ReadRequest {
            relation: "kv".into(),
            page_size: 7,
            page_token,
            limit,
            ..Default::default()
        };
        let (mut messages, mut pages) =
            (store.clone().scan(request).await.unwrap().into_inner(), Vec::new());
        while let Some(page) = messages.message().await.unwrap() {
            assert!(page.rows.len() <= 7);
            pages.push(page);
        }
        pages
    };
    let keys = |pages: &[v1::ReadResponse]| -> Vec<_> {
        pages.iter().flat_map(|page| &page.rows).map(|row| row.key[0].kind.clone()).collect()
    };
    let expected: Vec<_> = all.into_iter().map(|key| Some(Kind::StringValue(key))).collect();

    let pages = scan(Vec::new(), 0).await;
    assert_eq!(keys(&pages), expected);
    for (at, page) in pages[..pages.len() - 1].iter().enumerate() {
        assert_eq!(keys(&scan(page.next_page_token.clone(), 0).await), keys(&pages[at + 1..]));
    }
    assert_eq!(keys(&scan(Vec::new(), 40).await), expected[..40]);
}

#[tokio::test]
async fn a_limit_counts_only_rows_that_survive_the_merge() {
    let cluster = Cluster::builder().no_healing().start().await;
    let c = &cluster["c"];
    write_all(c, &["k1", "k2", "k3"].map(String::from), Some("v"), Policy::ALL).await;
    without(&cluster, "a", delete(c, "k1", Policy::QUORUM)).await;
    without(&cluster, "b", delete(c, "k2", Policy::QUORUM)).await;
    cluster.take_down("c").await;
    for home in ["a", "b"] {
        let output = cluster[home].kvctl(["read", "kv", "--limit", "1", "-o", "csv"]).await.ok();
        assert_eq!(output.stdout.lines().collect::<Vec<_>>(), ["key,value", "k3,v"]);
    }
}

#[tokio::test]
async fn a_read_crosses_many_tombstones_in_bounded_pages_from_any_home() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).kv("dcs = ['a']").start().await;
    let a = &cluster["a"];
    write_all(a, &["first", "y", "z"].map(String::from), Some("v"), Policy::ALL).await;
    // More than twice what a replica looks at for one page.
    write_all(a, &numbered(45_000), None, Policy::ALL).await;

    let (mut rows, mut empty_pages, mut token) = (Vec::new(), 0, None);
    for home in cluster.servers().iter().cycle() {
        let page = home.client().read("kv").page_size(1).resume(token).page().await.unwrap();
        empty_pages += usize::from(page.rows.is_empty());
        rows.extend(page.rows.iter().map(key_of));
        // The row that the token points at goes, between two pages.
        for row in &page.rows {
            delete(a, &key_of(row), Policy::ALL).await;
        }
        token = page.next;
        if token.is_none() {
            break;
        }
    }
    assert_eq!(rows, ["first", "y", "z"]);
    assert!(empty_pages >= 2, "{empty_pages} empty pages");

    write_all(a, &["first", "z"].map(String::from), Some("v"), Policy::ALL).await;
    assert_eq!(keys(&cluster["b"], Policy::ALL).await, ["first", "z"]);
}

#[tokio::test]
async fn a_read_that_cannot_finish_exits_non_zero() {
    use tokio::io::AsyncReadExt;

    let cluster = Cluster::builder().dcs(&["a", "b"]).kv("dcs = ['b']").start().await;
    // More than the pipe and the connection can hold, so that the read waits part-way.
    write_all(&cluster["b"], &numbered(600), Some(&noise(100_000)), Policy::ALL).await;
    let mut kvctl = tokio::process::Command::from(quorate_tests::program("kvctl"));
    kvctl.args(["read", "kv", "-o", "csv", "--timeout", "30s", "--endpoint"]);
    kvctl.arg(cluster["a"].address().to_string()).kill_on_drop(true);
    let piped = std::process::Stdio::piped;
    let mut reader = kvctl.stdout(piped()).stderr(piped()).spawn().unwrap();
    reader.stdout.as_mut().unwrap().read_exact(&mut [0; 100]).await.unwrap();

    cluster.take_down("b").await;
    let output = reader.wait_with_output().await.unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && stderr.contains("incomplete"), "{stderr}");
}

const NEW: &str = "the new value";

/// Two keys by themselves and two by a predicate, where one of each pair has been deleted.
async fn assert_sees_the_new(home: &Server) {
    assert_eq!(get(home, "put", None).await.unwrap(), NEW);
    assert_eq!(get(home, "deleted", None).await, None);
    let scan = home.client().read("kv").matching(column("key").starts_with("scan"));
    let rows = scan.rows().into_vec().await.unwrap();
    assert_eq!(rows.iter().map(value_of).collect::<Vec<_>>(), [NEW]);
}

#[tokio::test]
async fn a_linearizable_read_never_goes_back_on_a_write_that_reached_one_copy() {
    use quorate_client::Mutation;

    let builder = Cluster::builder().kv("guarantee = 'linearizable'").no_healing();
    let cluster = builder.proxied().shimmed().start().await;
    let [a, b, c] = cluster.servers() else { unreachable!() };
    let old = ["put", "deleted", "scan-put", "scan-deleted"].map(|key| Mutation::put(key, "old"));
    a.client().write("kv", old).await.unwrap();
    for key in ["put", "deleted", "scan-put", "scan-deleted"] {
        wait_held(a, key, &["old"; 3]).await;
    }

    let fill_disks = || [b, c].iter().for_each(|dc| dc.shim().fill_disk(&dc.node(1)));
    let puts = ["put", "scan-put"].map(|key| Mutation::put(key, NEW));
    let new = puts.into_iter().chain(["deleted", "scan-deleted"].map(Mutation::delete));
    let written = cluster.in_flight(NEW, a.client().write("kv", new), fill_disks).await;
    assert_eq!(written.unwrap_err().kind(), ErrorKind::Unknown);
    for dc in [b, c] {
        dc.kill();
        dc.shim().free_disk();
    }
    cluster.start().await;
    wait_held(a, "put", &[NEW, "old", "old"]).await;

    without(&cluster, "c", assert_sees_the_new(b)).await;
    cluster.take_down("a").await;
    assert_sees_the_new(c).await;
}

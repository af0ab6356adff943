//! Crowds of connections, under a low limit on open files.

use std::net::SocketAddr;

use quorate_client::{Client, Mutation, Policy};
use quorate_tests::{Cluster, Port, Run, raise_file_limit, with_file_limit};
use tokio::net::TcpStream;
use tokio::sync::Mutex;

use crate::secured::Secured;
use crate::support::*;

/// The crowds take this process's own files too.
static ONE_CROWD: Mutex<()> = Mutex::const_new(());

/// The server's. It is 1,024 unless this process could not outnumber that.
fn file_limit() -> u64 {
    (raise_file_limit() / 4).min(1024)
}

async fn silent_crowd(address: SocketAddr) -> Vec<TcpStream> {
    let mut crowd = Vec::new();
    for _ in 4..file_limit() {
        crowd.push(TcpStream::connect(address).await.unwrap());
    }
    crowd
}

/// Enough that every copy must open new journals and tables.
async fn fill_new_files(client: &Client) {
    let value = noise(10_000);
    for keys in numbered(1000).chunks(50) {
        let rows = keys.iter().map(|key| Mutation::put(key.as_str(), value.as_str()));
        client.write("kv", rows).policy(Policy::ALL).await.unwrap();
    }
}

#[track_caller]
fn assert_never_ran_out(log: &str) {
    assert!(!log.contains("os error 24"), "it ran out of files");
}

async fn with_a_short_of_files() -> Cluster {
    let cluster = Cluster::builder().dcs(&["a", "b"]).http().settings(SMALL_BUDGET).build();
    cluster["a"].spawn_command(with_file_limit(&cluster["a"].command(), file_limit()));
    cluster.start().await;
    cluster
}

/// The links are made anew, and the stores are used, while the crowd stands at `a`.
async fn assert_stores_and_links_work(cluster: &Cluster) {
    let (b, client) = (&cluster["b"], cluster["b"].client());
    b.kill();
    b.start().await;
    b.wait_for("all is ready", |status| status.waiting_for.is_empty()).await;
    fill_new_files(&client).await;
    assert_never_ran_out(&cluster["a"].log());
}

#[tokio::test]
async fn silent_connections_leave_files_for_the_stores_and_the_links() {
    let _turn = ONE_CROWD.lock().await;
    let cluster = with_a_short_of_files().await;
    let a = &cluster["a"];
    let _crowds = [silent_crowd(a.address()).await, silent_crowd(a.http_address()).await];
    assert_stores_and_links_work(&cluster).await;
    put(a, "k", "v", Policy::ALL).await;
    assert_eq!(metric(a, "ready", &[]).await, Some(1.0));
}

#[tokio::test]
async fn silent_connections_to_a_secured_server_leave_files_too() {
    let _turn = ONE_CROWD.lock().await;
    let (mut cluster, http) = (Secured::init(SMALL_BUDGET).await, Port::reserve());
    let mut command = with_file_limit(&cluster.command(0, "serve"), file_limit());
    command.arg(format!("--listen-http={}", http.address()));
    cluster.spawn_command(0, command);
    (1..3).for_each(|dc| cluster.spawn(dc));
    cluster.ready(&cluster.admin_token()).await;

    let grpc = cluster.address(0).parse().unwrap();
    let _crowds = [silent_crowd(grpc).await, silent_crowd(http.address()).await];
    cluster.stop(1).await;
    cluster.spawn(1);
    cluster.ready(&cluster.admin_token()).await;
    fill_new_files(&cluster.admin()).await;
    assert_never_ran_out(&cluster.log(0));
}

#[tokio::test]
async fn clients_are_refused_before_they_take_the_files_of_the_stores_and_the_links() {
    use quorate_wire::v1::{ListRelationsRequest, catalog_client::CatalogClient};

    let _turn = ONE_CROWD.lock().await;
    let cluster = with_a_short_of_files().await;
    let (a, mut crowd, mut refusal) = (&cluster["a"], Vec::new(), None);
    for _ in 4..file_limit() {
        let mut client = CatalogClient::connect(format!("http://{}", a.address())).await.unwrap();
        refusal = client.list_relations(ListRelationsRequest::default()).await.err().or(refusal);
        crowd.push(client);
    }
    assert!(refusal.unwrap().message().contains("limit on open files"));
    assert_stores_and_links_work(&cluster).await;
    a.wait_to_log("lowers the cap on clients").await;
}

#[tokio::test]
async fn only_a_hopeless_limit_on_files_stops_a_start() {
    let cluster = Cluster::builder().dcs(&["a"]).nodes(3).build();
    let a = &cluster["a"];
    let refused = Run::new(with_file_limit(&a.command(), 40)).await;
    let refused = refused.exits(2, "limit on open files is 40").exits(2, "ulimit -n");
    assert!(!a.data().exists());

    let least = refused.stderr.split_once("at least ").unwrap().1.lines().next().unwrap();
    a.spawn_command(with_file_limit(&a.command(), least.parse().unwrap()));
    cluster.ready().await;
    put(a, "k", "v", Policy::ALL).await;
    a.wait_to_log("busy stores may run out").await;
}

//! Moves that meet crashes, bad disks, the largest rows, and TLS.

use quorate_client::{LayoutStatus, MoveStep, Policy};
use quorate_tests::{
    Cluster, DiskFault, Port, Process, Tmpfs, kvctl, program, quorate, wait_until,
};
use tempfile::TempDir;

use crate::layout::{all_guarantees, assert_filled, fill_all};
use crate::support::*;

#[tokio::test]
async fn a_move_goes_on_after_a_power_cut_in_each_step() {
    let cluster =
        all_guarantees(Cluster::builder().dcs(&["a"]).servers(2), "").shimmed().start().await;
    fill_all(&cluster["a1"], 2000).await;
    let new = cluster.add("a3", "a").await;
    let servers = [&cluster["a1"], &cluster["a2"], &new];
    new.wait_to_log("serves as a member").await;
    for step in [MoveStep::Splitting, MoveStep::Copying, MoveStep::Switching, MoveStep::Copying] {
        let client = servers[0].client();
        // A step that was too brief to see is passed over.
        let is_there =
            |now: LayoutStatus| now.settled || now.moves.iter().any(|own| own.step == step);
        wait_until("the step is reached", async || client.layout().await.is_ok_and(is_there)).await;
        servers.iter().for_each(|server| server.cut_power());
        for server in servers {
            server.start().await;
        }
    }
    settled(&new).await;
    assert_filled(&new, 2000).await;
}

#[tokio::test]
async fn the_largest_rows_move_once_a_hung_target_works_again_and_a_stopped_reader_holds_nothing_up()
 {
    let cluster =
        all_guarantees(Cluster::builder().dcs(&["a"]).servers(3), "").shimmed().start().await;
    let (home, target, value) = (&cluster["a1"], &cluster["a2"], noise(MIB - 100));
    for (relation, key) in
        ["kv", "s"].into_iter().flat_map(|own| numbered(12).into_iter().map(move |key| (own, key)))
    {
        fill(home, relation, &[key], Some(&value)).await;
    }
    let mut stopped = home.client().read("s").page_size(1).rows();
    stopped.next().await.unwrap().unwrap();

    target.shim().inject(DiskFault::SyncsHang, &target.node(1));
    for relation in ["kv", "s"] {
        home.kvctl(["relation", "alter", relation, "--replicas", "3"]).await.ok();
    }
    wait_until("the cause is shown", async || {
        home.kvctl(["layout", "show"]).await.ok().stdout.contains("a2/1: its disk hangs")
    })
    .await;
    target.shim().mend_disk();
    settled(home).await;

    cluster["a1"].kill();
    cluster["a3"].kill();
    let rows = target.client().read("kv").policy(Policy::ONE).rows().into_vec().await.unwrap();
    assert!(rows.len() == 12 && rows.iter().all(|row| value_of(row) == value));
}

#[tokio::test]
async fn a_drain_is_refused_for_want_of_disk_and_a_disk_that_fills_later_only_holds_it_up() {
    let cluster = Cluster::builder().dcs(&["a"]).servers(2).build();
    let (home, target) = (&cluster["a1"], &cluster["a2"]);
    let Some(disk) = Tmpfs::mount(&target.node(1), 96) else { return };
    cluster.start().await;
    fill(home, "kv", &numbered(100), Some(&noise(10_000))).await;

    disk.fill(0);
    let remove = || target.kvctl(["server", "remove", "a1"]);
    wait_until("it is refused", async || {
        remove().args(["--dry-run"]).await.stderr.contains("a2/1 would get")
    })
    .await;
    disk.make_room();
    home.kvctl(["layout", "pause"]).await.ok();
    wait_until("it is accepted", async || remove().await.code == 0).await;

    disk.fill(0);
    wait_state(home, "a2/1", quorate_client::NodeState::Full).await;
    home.kvctl(["layout", "resume"]).await.ok();
    wait_until("the cause is shown", async || {
        home.kvctl(["layout", "show"]).await.ok().stdout.contains("a2/1: its disk is full")
    })
    .await;
    disk.make_room();
    settled(target).await;
    assert_eq!(keys(target, Policy::ALL).await, numbered(100));
}

#[tokio::test]
async fn a_server_joins_a_secured_cluster_with_its_own_certificate_only() {
    let (root, ports) = (TempDir::new().unwrap(), [Port::reserve(), Port::reserve()]);
    let (at, [first, second]) = (
        |name: &str| root.path().join(name),
        ports.each_ref().map(|own| own.address().to_string()),
    );
    quorate(["init", &format!("--server=eu-1@eu={first}")]).args([root.path()]).await.ok();
    for name in ["eu-2", "eu-3"] {
        quorate(["certificate", &format!("--server={name}={second}")])
            .args([root.path()])
            .await
            .ok();
    }
    let serve = |name: &str, flags: &[&str]| {
        let mut command = program("quorate");
        command
            .args(["serve", "--server", name])
            .args(flags)
            .arg("--config")
            .arg(at("cluster.toml"));
        command.arg("--data").arg(at(name));
        Process::spawn(command, &at(&format!("{name}.log")))
    };
    let token = std::fs::read_to_string(at("admin.token")).unwrap();
    let ask = |address: &str, args: &[&str]| {
        kvctl(args)
            .args(["--endpoint", address, "--timeout", "100s"])
            .env("KVCTL_CACERT", at("ca.pem"))
            .env("KVCTL_TOKEN", token.trim())
    };
    let mut old = serve("eu-1", &[]);
    ask(&first, &["wait"]).await.ok();
    ask(&first, &["write", "kv", "k", "v"]).await.ok();
    ask(&first, &["server", "add", "eu-2", "--dc", "eu", "--address", &second]).await.ok();

    let stranger = serve("eu-3", &["--join", &first]);
    wait_until("it is turned away", async || {
        stranger.log().contains("no server with the certificate of eu-3")
    })
    .await;
    let _new = serve("eu-2", &["--join", &first]);
    ask(&first, &["layout", "wait"]).await.ok();
    ask(&second, &["server", "remove", "eu-1", "--wait"]).await.ok();
    assert!(old.ended().await.success());
    let rescue = ["admin-token", "rescue", "--server", "eu-2", "--address", &second, "--config"];
    quorate(rescue).args([at("cluster.toml")]).await.ok();
    assert_eq!(ask(&second, &["read", "kv", "k", "-o", "json"]).await.ok().json()[0]["value"], "v");
}

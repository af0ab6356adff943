//! Setting up several servers: their files, certificates and directories, and the mistakes in those.

use std::fs;

use quorate_tests::{Cluster, Port, Process, Run, eventually, kvctl, program, quorate};
use tempfile::TempDir;

#[tokio::test]
async fn a_server_is_refused_anothers_name_directory_or_layout() {
    let cluster = Cluster::builder().dcs(&["a"]).servers(2).start().await;
    let (one, two) = (&cluster["a1"], &cluster["a2"]);
    one.stop().await;
    two.stop().await;
    let serve = |flags: &[&str]| Run::new(one.command()).args(flags);

    serve(&["--server", "a2"]).await.exits(2, "belongs to server a1, and this is a2");
    serve(&["--server", "a3"]).await.exits(2, "did you mean a1?");
    serve(&["--dc", "b"]).await.exits(2, "a1 is in a, and not in b");
    let mut by_dc = one.command();
    by_dc.env_remove("QUORATE_SERVER");
    Run::new(by_dc).args(["--dc", "a"]).await.exits(2, "name one of a1, a2 with --server");
    one.edit_config("dc = 'a'\nname = 'a2'", "dc = 'b'\nname = 'a2'");
    serve(&[]).await.exits(2, "server a2 is in b instead of a");

    // Without a directory to tell, the files are compared when the servers meet.
    fs::rename(one.data(), one.data().with_extension("kept")).unwrap();
    one.spawn(&[]);
    two.spawn(&[]);
    one.wait_to_log("server a2 is in b instead of a").await;
    one.kill();
    assert!(!one.data().join("identity.json").exists());
}

#[tokio::test]
async fn init_and_certificate_make_a_secured_data_centre_of_several_servers() {
    let (root, ports) = (TempDir::new().unwrap(), [Port::reserve(), Port::reserve()]);
    let (at, names) = (|name: &str| root.path().join(name), ["eu-1", "eu-2"]);
    let flags = [0, 1].map(|own| format!("--server={}@eu={}", names[own], ports[own].address()));
    let init = || quorate(["init"]).args([root.path()]);
    init().args([&flags[0], "--server=eu-1@us=h:1"]).await.exits(2, "in two data centres");
    init().args(["--server=eu-1=h:1"]).await.exits(2, "NAME@DC=HOST:PORT");
    init().args(&flags).await.exits(0, "--server eu-2");
    let serve = |name: &str| {
        let mut command = program("quorate");
        command.args(["serve", "--server", name, "--config"]).arg(at("cluster.toml"));
        command.arg("--data").arg(at(name));
        command
    };

    // A neighbour's certificate will not do, and a new one from the same authority will.
    for kind in ["pem", "key"] {
        fs::copy(at(&format!("server-eu-1.{kind}")), at(&format!("server-eu-2.{kind}"))).unwrap();
    }
    Run::new(serve("eu-2")).await.exits(2, "eu-2.dc.quorate.internal");
    let certificate = || quorate(["certificate", "--server=eu-2=127.0.0.1:1"]).args([root.path()]);
    certificate().await.exits(2, "nothing is overwritten");
    for kind in ["pem", "key"] {
        fs::remove_file(at(&format!("server-eu-2.{kind}"))).unwrap();
    }
    let key = fs::read(at("ca.key")).unwrap();
    fs::copy(at("server-eu-1.key"), at("ca.key")).unwrap();
    certificate().await.exits(2, "ca.key is not the key of ca.pem");
    fs::write(at("ca.key"), key).unwrap();
    certificate().await.exits(0, "server-eu-2.pem");

    let _servers = names.map(|name| Process::spawn(serve(name), &at(&format!("{name}.log"))));
    let token = fs::read_to_string(at("admin.token")).unwrap();
    eventually("both servers take a write", async || {
        let write = kvctl(["write", "kv", "k", "v", "--policy", "two"])
            .env("KVCTL_ENDPOINT", ports[1].address().to_string())
            .env("KVCTL_CACERT", at("ca.pem"))
            .env("KVCTL_TOKEN", token.trim());
        Some(write.await).filter(|output| output.code != 0).map_or(Ok(()), Err)
    })
    .await;
}

//! A cluster as `quorate init` makes it: `eu`, `us` and `asia`, with TLS and tokens.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use quorate_client::Client;
use quorate_tests::{PATIENCE, Port, Process, Run, eventually, kvctl, program, quorate};
use rustix::process::Signal;
use tempfile::TempDir;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

pub const NAMES: [&str; 3] = ["eu", "us", "asia"];
/// Has a certificate from the cluster's authority, and is none of its data centres.
pub const OUTSIDER: &str = "outsider";

pub struct Secured {
    servers: [Option<Process>; 3],
    ports: [Port; 3],
    root: TempDir,
}

impl Secured {
    /// `tables` are added to the cluster file. Nothing is started.
    pub async fn init(tables: &str) -> Self {
        let ports = NAMES.map(|_| Port::reserve());
        let cluster = Self { servers: [None, None, None], ports, root: TempDir::new().unwrap() };
        cluster.init_into(cluster.root.path()).await.ok();
        let file = cluster.read("cluster.toml");
        let kept = file.split_inclusive("\n\n").filter(|table| !table.contains(OUTSIDER));
        cluster.write("cluster.toml", &(kept.collect::<String>() + tables));
        cluster
    }

    pub async fn start(tables: &str) -> Self {
        let mut cluster = Self::init(tables).await;
        (0..NAMES.len()).for_each(|dc| cluster.spawn(dc));
        cluster.ready(&cluster.admin_token()).await;
        cluster
    }

    pub fn init_into(&self, directory: &Path) -> Run {
        let dcs = (0..NAMES.len()).map(|dc| format!("--dc={}={}", NAMES[dc], self.address(dc)));
        quorate(["init"]).args([directory]).args(dcs).args([format!("--dc={OUTSIDER}=127.0.0.1:1")])
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn admin_token(&self) -> String {
        self.read("admin.token").trim().to_owned()
    }

    pub fn address(&self, dc: usize) -> String {
        self.ports[dc].address().to_string()
    }

    pub fn log(&self, dc: usize) -> String {
        self.read(&format!("{}.log", NAMES[dc]))
    }

    /// A subcommand of `quorate`, as that data centre.
    pub fn command(&self, dc: usize, subcommand: &str) -> std::process::Command {
        let mut command = program("quorate");
        command.args([subcommand, "--dc", NAMES[dc], "--config"]).arg(self.path("cluster.toml"));
        command.env("QUORATE_DATA", self.path(NAMES[dc]));
        command
    }

    pub fn spawn(&mut self, dc: usize) {
        self.spawn_command(dc, self.command(dc, "serve"));
    }

    pub fn spawn_command(&mut self, dc: usize, command: std::process::Command) {
        let log = self.path(&format!("{}.log", NAMES[dc]));
        self.servers[dc] = Some(Process::spawn(command, &log));
    }

    pub fn signal(&mut self, dc: usize, signal: Signal) {
        self.servers[dc].as_mut().unwrap().signal(signal);
    }

    pub async fn stop(&mut self, dc: usize) {
        self.signal(dc, Signal::TERM);
        assert!(self.servers[dc].take().unwrap().ended().await.success());
    }

    pub async fn ready(&self, token: &str) {
        for dc in 0..NAMES.len() {
            let client = self.client([dc], token);
            eventually("all is ready", async || match client.status().await {
                Ok(status) if status.waiting_for.is_empty() && status.leader.is_some() => Ok(()),
                other => Err(other),
            })
            .await;
        }
    }

    pub fn client(&self, homes: impl IntoIterator<Item = usize>, token: &str) -> Client {
        let builder = Client::builder(homes.into_iter().map(|dc| self.address(dc)));
        builder
            .timeout(PATIENCE / 3)
            .ca_certificate(self.read("ca.pem"))
            .token(token)
            .build()
            .unwrap()
    }

    pub fn admin(&self) -> Client {
        self.client([0], &self.admin_token())
    }

    pub fn kvctl(&self, token: &str, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
        let run = kvctl(args).env("KVCTL_ENDPOINT", self.address(0)).env("KVCTL_TIMEOUT", "30s");
        run.env("KVCTL_CACERT", self.path("ca.pem")).env("KVCTL_TOKEN", token)
    }

    /// A connection to `eu`. `keys` names the certificate and key to show, such as `dc-us`.
    pub fn channel(&self, keys: Option<&str>) -> Channel {
        let mut tls =
            ClientTlsConfig::new().ca_certificate(Certificate::from_pem(self.read("ca.pem")));
        if let Some(keys) = keys {
            let [certificate, key] =
                ["pem", "key"].map(|kind| self.read(&format!("{keys}.{kind}")));
            tls = tls.identity(Identity::from_pem(certificate, key));
        }
        let endpoint = Endpoint::from_shared(format!("https://{}", self.address(0))).unwrap();
        endpoint.tls_config(tls).unwrap().connect_lazy()
    }
}

impl Drop for Secured {
    fn drop(&mut self) {
        for server in self.servers.iter().flatten().filter(|_| std::thread::panicking()) {
            eprintln!("---- a log ----\n{}", server.log());
        }
    }
}

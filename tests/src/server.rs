//! One server: its process, its files and its clients.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, PipeReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use quorate_client::{Client, ClientBuilder, ServerState, Status};
use rustix::process::Signal;

use crate::process::{append_to, read_log};
use crate::{Builder, Port, Process, Run, Shim, copy_directory, eventually, program, wait_until};

/// For each request of a test's clients. The default is too short for a busy machine.
const TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) fn client(addresses: impl IntoIterator<Item = SocketAddr>) -> ClientBuilder {
    let endpoints = addresses.into_iter().map(|address| address.to_string());
    Client::builder(endpoints).timeout(TIMEOUT)
}

pub struct Server {
    name: String,
    dc: String,
    data: PathBuf,
    port: Port,
    http_port: Port,
    flags: Vec<String>,
    /// The member through which it joins, with no cluster file.
    pub(crate) seed: Option<SocketAddr>,
    shim: Option<Shim>,
    process: Mutex<Option<Process>>,
}

impl Server {
    pub(crate) fn new(name: &str, dc: &str, root: &Path, builder: &Builder) -> Self {
        Self {
            name: name.into(),
            dc: dc.into(),
            data: root.join(name),
            port: Port::reserve(),
            http_port: Port::reserve(),
            flags: builder.flags.clone(),
            seed: None,
            shim: builder.shimmed.then(|| Shim::new(root.join(name))),
            process: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn dc(&self) -> &str {
        &self.dc
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// In use only with [`Builder::http`].
    pub fn http_address(&self) -> SocketAddr {
        self.http_port.address()
    }

    pub fn data(&self) -> &Path {
        &self.data
    }

    /// The directory of a node, numbered from 1.
    pub fn node(&self, number: u32) -> PathBuf {
        self.data.join(format!("node-{number}"))
    }

    /// Its own cluster file.
    pub fn config(&self) -> PathBuf {
        self.data.with_extension("toml")
    }

    /// Replaces text in its cluster file, for its next start.
    pub fn edit_config(&self, from: &str, to: &str) {
        let text = fs::read_to_string(self.config()).unwrap();
        assert!(text.contains(from), "{from:?} is not in:\n{text}");
        fs::write(self.config(), text.replace(from, to)).unwrap();
    }

    fn log_file(&self) -> PathBuf {
        self.data.with_extension("log")
    }

    /// All that it has logged, over all its starts. A line comes a moment after its event, so
    /// [wait](Self::wait_to_log) for one that should be there.
    pub fn log(&self) -> String {
        read_log(&self.log_file())
    }

    pub async fn wait_to_log(&self, words: &str) {
        let what = format!("{} logs {words:?}", self.name);
        wait_until(&what, async || self.log().contains(words)).await;
    }

    /// From now on, what comes out of `pipe` goes into its log.
    pub fn collect_log(&self, mut pipe: PipeReader) {
        let mut log = append_to(&self.log_file());
        std::thread::spawn(move || io::copy(&mut pipe, &mut log));
    }

    pub fn shim(&self) -> &Shim {
        self.shim.as_ref().expect("a shimmed cluster")
    }

    /// Its `quorate serve`. The settings are in variables, so that flags can override them.
    pub fn command(&self) -> Command {
        let mut command = program("quorate");
        command.arg("serve").args(&self.flags);
        command.env(if self.name == self.dc { "QUORATE_DC" } else { "QUORATE_SERVER" }, &self.name);
        match self.seed {
            Some(seed) => command.env("QUORATE_JOIN", seed.to_string()),
            None => command.env("QUORATE_CONFIG", self.config()),
        };
        command.env("QUORATE_DATA", &self.data);
        self.shim.iter().for_each(|shim| shim.preload(&mut command));
        command
    }

    /// Starts its process with further flags, and does not wait.
    pub fn spawn(&self, flags: &[&str]) {
        let mut command = self.command();
        command.args(flags);
        self.spawn_command(command);
    }

    /// The same, for a changed [`Self::command`].
    pub fn spawn_command(&self, command: Command) {
        self.spawn_with_stderr(command, append_to(&self.log_file()));
    }

    pub fn spawn_with_stderr(&self, command: Command, stderr: impl Into<Stdio>) {
        assert!(!self.is_running(), "{} is already running", self.name);
        let process = Process::spawn_with_stderr(command, &self.log_file(), stderr);
        *self.process.lock().unwrap() = Some(process);
    }

    /// Starts it, and waits until it serves. Its peers may be down, and its nodes rebuilding.
    pub async fn start(&self) {
        self.start_with(&[]).await;
    }

    pub async fn start_with(&self, flags: &[&str]) {
        self.spawn(flags);
        let client = self.client();
        eventually(&format!("{} serves", self.name), async || {
            assert!(self.is_running(), "{} has ended", self.name);
            client.relations().await
        })
        .await;
    }

    /// Sends SIGTERM, and asserts that it exits 0.
    pub async fn stop(&self) {
        let mut process = self.process.lock().unwrap().take().expect("a running server");
        process.signal(Signal::TERM);
        let status = process.ended().await;
        assert!(status.success(), "{} ended with {status}", self.name);
    }

    /// Waits until it ends by itself, and gives its exit code.
    pub async fn ended(&self) -> Option<i32> {
        let mut process = self.process.lock().unwrap().take().expect("a server that was started");
        process.ended().await.code()
    }

    /// Sends SIGKILL, and waits until it is gone. What it wrote stays, synced or not.
    pub fn kill(&self) {
        self.process.lock().unwrap().take();
    }

    /// Kills it, and discards what it had not synced. It needs [`Builder::shimmed`].
    pub fn cut_power(&self) {
        self.kill();
        self.shim().discard_unsynced(&self.data);
    }

    /// Sends SIGKILL and does not wait, so that the caller's other tasks go on meanwhile.
    pub fn start_dying(&self) {
        self.with_process(|process| process.signal(Signal::KILL));
    }

    pub fn freeze(&self) {
        self.with_process(Process::freeze);
    }

    pub fn thaw(&self) {
        self.with_process(|process| process.signal(Signal::CONT));
    }

    pub fn is_running(&self) -> bool {
        self.process.lock().unwrap().as_mut().is_some_and(Process::is_running)
    }

    pub fn rss_bytes(&self) -> u64 {
        self.with_process(|process| process.rss_bytes())
    }

    pub fn peak_rss_bytes(&self) -> u64 {
        self.with_process(|process| process.peak_rss_bytes())
    }

    pub fn cpu_time(&self) -> Duration {
        self.with_process(|process| process.cpu_time())
    }

    pub fn disk_traffic(&self) -> crate::DiskTraffic {
        self.with_process(|process| process.disk_traffic())
    }

    fn with_process<T>(&self, work: impl FnOnce(&mut Process) -> T) -> T {
        work(self.process.lock().unwrap().as_mut().expect("a running server"))
    }

    /// Kills it, and removes its whole directory.
    pub fn wipe(&self) {
        self.kill();
        fs::remove_dir_all(&self.data).unwrap();
    }

    /// Copies its directory aside. It must not be running.
    pub fn save_copy(&self) {
        assert!(!self.is_running());
        copy_directory(&self.data, &self.data.with_extension("copy"));
    }

    /// Kills it, and puts the saved copy in place of its directory.
    pub fn restore_copy(&self) {
        self.kill();
        copy_directory(&self.data.with_extension("copy"), &self.data);
    }

    /// A new client of this server and no other.
    pub fn client(&self) -> Client {
        client([self.address()]).direct(false).build().unwrap()
    }

    /// Runs `kvctl` with this home.
    pub fn kvctl(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
        let run = crate::kvctl(args).env("KVCTL_ENDPOINT", self.address().to_string());
        run.env("KVCTL_TIMEOUT", format!("{}s", TIMEOUT.as_secs()))
    }

    /// Waits until its view of the cluster meets a condition.
    pub async fn wait_for(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        let client = self.client();
        eventually(&format!("{what}, as {} sees it", self.name), async || {
            assert!(self.is_running(), "{} has ended", self.name);
            match client.status().await {
                Ok(status) if condition(&status) => Ok(status),
                other => Err(other),
            }
        })
        .await
    }

    /// Waits until it counts a peer as within reach, or as out of it.
    pub async fn wait_to_reach(&self, peer: &str, reachable: bool) {
        self.wait_for(&format!("{peer} is reachable: {reachable}"), |status| {
            // A frozen peer misses the status a second before requests stop counting on it.
            let find =
                |name: &str| status.servers.iter().find(|server| server.name == name).unwrap();
            find(&self.name).unreached.iter().all(|other| other != peer) == reachable
                && (find(peer).state == ServerState::Up) == reachable
        })
        .await;
    }
}

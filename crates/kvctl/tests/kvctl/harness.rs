//! A cluster, a way to run kvctl against it, and a relay that fails on cue.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use quorate::DevCluster;
use rustix::process::{Pid, Signal, kill_process};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Cluster {
    pub endpoints: Vec<String>,
    _cluster: DevCluster,
    _runtime: Runtime,
}

impl Cluster {
    /// A cluster for one test, which may disturb it.
    pub fn own() -> Self {
        let runtime = Runtime::new().unwrap();
        // Under nohup, kvctl would inherit an ignored SIGHUP. A handler is not inherited.
        drop(runtime.block_on(async { signal(SignalKind::hangup()) }).unwrap());
        let cluster = runtime.block_on(DevCluster::start_temporary()).unwrap();
        let cluster = Self { endpoints: cluster.endpoints(), _cluster: cluster, _runtime: runtime };
        cluster.run("wait").ok();
        cluster
    }

    /// The cluster of the tests that are running now. Each keeps to relations of its own.
    pub fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Cluster>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap();
        shared.upgrade().unwrap_or_else(|| {
            let cluster = Arc::new(Self::own());
            *shared = Arc::downgrade(&cluster);
            cluster
        })
    }

    pub fn spawn(&self, line: &str) -> Child {
        spawn(&self.endpoints[0], line)
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, "")
    }

    pub fn feed(&self, line: &str, stdin: impl AsRef<[u8]>) -> Ran {
        finish(self.spawn(line), stdin)
    }

    /// Creates a relation from an int to a string, with `rows` rows of `bytes` random letters.
    pub fn fill(&self, name: &str, rows: usize, bytes: usize) -> String {
        self.run(&format!("relation create {name} --key k:int --value v:string")).ok();
        let lines = json_rows(rows, bytes);
        self.feed(&format!("import {name} -"), &lines).ok();
        lines
    }
}

pub fn json_rows(rows: usize, bytes: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut text = || (0..bytes).map(|_| rng.alphanumeric()).collect::<String>();
    (0..rows).map(|k| format!("{{\"k\":{k},\"v\":\"{}\"}}\n", text())).collect()
}

pub fn spawn(endpoint: &str, line: &str) -> Child {
    command(endpoint, line).spawn().unwrap()
}

/// kvctl with the words of `line`. What is between backticks is one word.
pub fn command(endpoint: &str, line: &str) -> Command {
    let words = line.split('`').enumerate().flat_map(|(index, part)| match index % 2 {
        0 => part.split_whitespace().collect(),
        _ => vec![part],
    });
    let mut command = Command::new(env!("CARGO_BIN_EXE_kvctl"));
    command.args(words).env_clear().env("KVCTL_ENDPOINT", endpoint).env("KVCTL_TIMEOUT", "60s");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn finish(mut child: Child, stdin: impl AsRef<[u8]>) -> Ran {
    let (mut pipe, bytes) = (child.stdin.take().unwrap(), stdin.as_ref().to_vec());
    thread::spawn(move || pipe.write_all(&bytes));
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

pub fn interrupt(child: Child) -> Ran {
    send(&child, Signal::INT);
    finish(child, "")
}

pub fn send(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        self.exits(0, &[])
    }

    /// Checks the exit code and that stderr has all of `words`, and gives stdout.
    #[track_caller]
    pub fn exits(self, code: i32, words: &[&str]) -> String {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert!(words.iter().all(|word| self.stderr.contains(word)), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Vec<serde_json::Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "the condition never held");
        thread::sleep(Duration::from_millis(50));
    }
}

/// Passes on one connection, and stalls once some bytes have gone one way.
pub struct Relay {
    pub endpoint: String,
    stalled: Receiver<TcpStream>,
}

impl Relay {
    pub fn start(server: &str, bytes_each_way: u64) -> Self {
        Self::passing(server, move |from, to| drop(io::copy(&mut from.take(bytes_each_way), to)))
    }

    /// Stalls instead at the first answer that has `text` in it, which the client never gets.
    pub fn until_answer(server: &str, text: &'static str) -> Self {
        let address = server.parse().ok();
        Self::passing(server, move |mut from, to| {
            let (answers, mut seen, mut chunk) =
                (from.peer_addr().ok() == address, Vec::<u8>::new(), [0; 4096]);
            while let Ok(bytes @ 1..) = from.read(&mut chunk) {
                seen.extend(&chunk[..bytes]);
                let found = answers && seen.windows(text.len()).any(|part| part == text.as_bytes());
                if found || to.write_all(&chunk[..bytes]).is_err() {
                    return;
                }
            }
        })
    }

    /// `pass` runs once for each direction, and returns to stall.
    fn passing(
        server: &str,
        pass: impl Fn(TcpStream, &mut TcpStream) + Copy + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = listener.local_addr().unwrap().to_string();
        let (server, (sender, stalled)) = (server.to_owned(), mpsc::channel());
        thread::spawn(move || {
            let near = listener.accept().unwrap().0;
            let far = TcpStream::connect(server).unwrap();
            for pair in [[&near, &far], [&far, &near]] {
                let [from, mut to] = pair.map(|stream| stream.try_clone().unwrap());
                let (near, sender) = (near.try_clone().unwrap(), sender.clone());
                to.set_nodelay(true).unwrap();
                thread::spawn(move || {
                    pass(from, &mut to);
                    sender.send(near).ok();
                });
            }
        });
        Self { endpoint, stalled }
    }

    /// Waits for the stall, and gives the client's connection.
    pub fn stall(&self) -> TcpStream {
        self.stalled.recv_timeout(PATIENCE).unwrap()
    }

    pub fn cut_at_the_stall(&self) {
        self.stall().shutdown(Shutdown::Both).unwrap();
    }
}

/// An endpoint that answers only once it is opened. A client would take a plain second endpoint for
/// its first home whenever the machine is slow.
pub struct Standby {
    pub endpoint: String,
    listener: TcpListener,
}

impl Standby {
    pub fn reserve() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        Self { endpoint: listener.local_addr().unwrap().to_string(), listener }
    }

    pub fn open(self, server: &str) {
        let server = server.to_owned();
        thread::spawn(move || {
            for near in self.listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&server) else { return };
                for pair in [[&near, &far], [&far, &near]] {
                    let [mut from, mut to] = pair.map(|stream| stream.try_clone().unwrap());
                    to.set_nodelay(true).ok();
                    thread::spawn(move || {
                        io::copy(&mut from, &mut to).ok();
                        to.shutdown(Shutdown::Both).ok();
                    });
                }
            }
        });
    }
}

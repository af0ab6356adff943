//! Redis with two replicas, syncing every write, where a put is SET and then WAIT 1.

use std::process::Command;
use std::sync::Arc;

use quorate_tests::{Port, Process, eventually};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufStream};
use tokio::net::TcpStream;
use tokio::sync::Mutex;

use crate::data;
use crate::load::{Answer, Driver, Load, Measure, measure};

pub struct Redis {
    servers: Vec<Process>,
    connections: Arc<Connections>,
    _held: ([Port; 3], TempDir),
}

/// WAIT blocks its connection, so each caller has its own.
struct Connections(Vec<Mutex<BufStream<TcpStream>>>);

impl Redis {
    pub async fn start(callers: usize) -> Self {
        let (ports, directory) = (
            [(); 3].map(|()| Port::reserve()),
            TempDir::with_prefix("quorate-redis-").expect("there is a temporary directory"),
        );
        let primary = ports[0].address();
        let server = |port: &Port| {
            let (number, mut command) =
                (port.address().port().to_string(), Command::new("redis-server"));
            let home = directory.path().join(&number);
            std::fs::create_dir(&home).expect("the directory is new");
            command.current_dir(&home).args([
                "--bind",
                "127.0.0.1",
                "--port",
                &number,
                "--save",
                "",
            ]);
            command.args([
                "--appendonly",
                "yes",
                "--appendfsync",
                "always",
                "--repl-diskless-sync-delay",
                "0",
            ]);
            if port.address() != primary {
                command.args(["--replicaof", "127.0.0.1", &primary.port().to_string()]);
            }
            Process::spawn(command, &home.join("log"))
        };
        let (servers, mut connections) = (ports.iter().map(server).collect(), Vec::new());
        for _ in 0..callers {
            let stream =
                eventually("redis listens", async || TcpStream::connect(primary).await).await;
            stream.set_nodelay(true).expect("the socket is open");
            connections.push(Mutex::new(BufStream::new(stream)));
        }
        let connections = Arc::new(Connections(connections));
        connections
            .ask(0, "SET ready 1\r\nWAIT 2 0\r\n".into())
            .await
            .expect("both replicas follow");
        Self { servers, connections, _held: (ports, directory) }
    }

    pub async fn measure(&self, load: Load) -> Measure {
        measure(&self.connections, load, || self.servers.iter().map(Process::cpu_time).sum()).await
    }
}

impl Connections {
    /// Sends commands whose answers come to two lines, and gives the second.
    async fn ask(&self, lane: usize, commands: String) -> Answer<String> {
        let (mut stream, mut lines) = (self.0[lane].lock().await, [String::new(), String::new()]);
        let exchange = async {
            stream.write_all(commands.as_bytes()).await?;
            stream.flush().await?;
            stream.read_line(&mut lines[0]).await?;
            stream.read_line(&mut lines[1]).await
        };
        exchange.await.map_err(|why| why.to_string())?;
        if lines.iter().any(|line| line.is_empty() || line.starts_with('-')) {
            Err(lines.concat())
        } else {
            Ok(lines[1].trim_end().to_owned())
        }
    }
}

impl Driver for Connections {
    async fn put(&self, lane: usize, key: String, value: String) -> Answer<()> {
        self.ask(lane, format!("SET {key} {value}\r\nWAIT 1 0\r\n")).await.map(drop)
    }

    async fn get(&self, lane: usize, key: String) -> Answer<()> {
        self.ask(lane, format!("GET {key}\r\n"))
            .await
            .map(|value| data::check(&key, Some(value.as_bytes())))
    }
}

//! Three NATS servers with a JetStream key-value bucket, and the little of their protocol that it takes.

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::StreamExt;
use quorate_tests::{Port, Process, eventually};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio::sync::{mpsc, oneshot};

use crate::data::{self, KEYS};
use crate::load::{Answer, Driver, Load, Measure, measure};

const PATIENCE: Duration = Duration::from_secs(10);

pub struct Nats {
    servers: Vec<Process>,
    /// To the bucket's leader.
    connection: Arc<Connection>,
    _held: (Vec<[Port; 2]>, TempDir),
}

impl Nats {
    /// The program must be 2.10 or later, which can sync every write.
    pub async fn start(program: OsString) -> Self {
        let directory =
            TempDir::with_prefix("quorate-nats-").expect("there is a temporary directory");
        let ports: Vec<_> = (0..3).map(|_| [Port::reserve(), Port::reserve()]).collect();
        let routes: Vec<_> =
            ports.iter().map(|[_, peer]| format!("nats://{}", peer.address())).collect();
        let server = |(index, [client, peer]): (usize, &[Port; 2])| {
            let config = json!({
                "server_name": index.to_string(),
                "listen": client.address().to_string(),
                "jetstream": {"store_dir": index.to_string(), "sync_interval": "always"},
                "cluster": {"name": "compare", "listen": peer.address().to_string(), "routes": routes},
            });
            let path = directory.path().join(format!("{index}.conf"));
            std::fs::write(&path, format!("{config:#}")).expect("the directory is ours");
            let mut command = Command::new(&program);
            command.current_dir(directory.path()).arg("--config").arg(&path);
            Process::spawn(command, &path.with_extension("log"))
        };
        let servers = ports.iter().enumerate().map(server).collect();

        // What the official clients ask for when they make a bucket.
        let bucket = json!({
            "name": "KV_b", "subjects": ["$KV.b.>"], "num_replicas": 3, "storage": "file",
            "max_msgs_per_subject": 1, "discard": "new", "allow_direct": true, "allow_rollup_hdrs": true,
            "deny_delete": true,
        });
        let first = Connection::open(ports[0][0].address()).await;
        let leader: usize = eventually("NATS has made the bucket", async || {
            let request = first.request("$JS.API.STREAM.CREATE.KV_b", bucket.to_string());
            let answer = tokio::time::timeout(Duration::from_secs(1), request).await;
            let answer: Value = serde_json::from_slice(&answer.map_err(|why| why.to_string())??)
                .unwrap_or_default();
            answer["cluster"]["leader"]
                .as_str()
                .and_then(|name| name.parse().ok())
                .ok_or(answer.to_string())
        })
        .await;
        let connection = Connection::open(ports[leader][0].address()).await;
        let fill = |key: String| async {
            let value = data::value(&key, 0);
            connection.put(0, key, value).await.expect("the fill works");
        };
        futures::stream::iter((0..KEYS).map(data::key)).for_each_concurrent(256, fill).await;
        Self { servers, connection, _held: (ports, directory) }
    }

    pub async fn measure(&self, load: Load) -> Measure {
        measure(&self.connection, load, || self.servers.iter().map(Process::cpu_time).sum()).await
    }
}

/// The last id, and those who wait for an answer.
type Waiting = Mutex<(u64, HashMap<u64, oneshot::Sender<Vec<u8>>>)>;

/// Requests that are ready together go out in one write.
struct Connection {
    /// Names the subjects on which its answers come.
    inbox: u32,
    outbox: mpsc::UnboundedSender<String>,
    waiting: Arc<Waiting>,
}

impl Connection {
    async fn open(address: SocketAddr) -> Arc<Self> {
        let stream = eventually("NATS listens", async || TcpStream::connect(address).await).await;
        stream.set_nodelay(true).expect("the socket is open");
        let ((reader, mut writer), (outbox, mut unsent)) =
            (stream.into_split(), mpsc::unbounded_channel::<String>());
        tokio::spawn(async move {
            let mut messages = Vec::new();
            while unsent.recv_many(&mut messages, usize::MAX).await > 0
                && writer.write_all(std::mem::take(&mut messages).concat().as_bytes()).await.is_ok()
            {
            }
        });
        let inbox = fastrand::u32(..);
        let hello = r#"CONNECT {"verbose":false,"headers":true,"no_responders":true}"#;
        outbox.send(format!("{hello}\r\nSUB in{inbox}.* 1\r\n")).ok();
        let waiting = Arc::<Waiting>::default();
        tokio::spawn(receive(BufReader::new(reader), outbox.clone(), Arc::clone(&waiting)));
        Arc::new(Self { inbox, outbox, waiting })
    }

    /// Gives the answer without its headers.
    async fn request(&self, subject: &str, payload: String) -> Answer<Vec<u8>> {
        let (sender, answer) = oneshot::channel();
        let id = {
            let (last_id, waiting) = &mut *self.waiting.lock().expect("no holder panics");
            *last_id += 1;
            waiting.insert(*last_id, sender);
            *last_id
        };
        let (inbox, length) = (self.inbox, payload.len());
        self.outbox.send(format!("PUB {subject} in{inbox}.{id} {length}\r\n{payload}\r\n")).ok();
        let answer = tokio::time::timeout(PATIENCE, answer).await;
        answer.ok().and_then(Result::ok).ok_or_else(|| "NATS gave no answer".to_owned())
    }
}

async fn receive(
    mut reader: BufReader<OwnedReadHalf>,
    outbox: mpsc::UnboundedSender<String>,
    waiting: Arc<Waiting>,
) -> Option<()> {
    let mut line = String::new();
    while reader.read_line(&mut line).await.ok()? > 0 {
        match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["PING"] => outbox.send("PONG\r\n".into()).ok()?,
            [kind @ ("MSG" | "HMSG"), subject, .., headers, all] => {
                let headers = if kind == "HMSG" { headers.parse().ok()? } else { 0 };
                let (id, all): (u64, usize) =
                    (subject.rsplit_once('.')?.1.parse().ok()?, all.parse().ok()?);
                let mut message = vec![0; all + 2];
                reader.read_exact(&mut message).await.ok()?;
                let sender = waiting.lock().ok()?.1.remove(&id);
                sender.map(|sender| sender.send(message[headers..all].to_vec()));
            }
            _ => {}
        }
        line.clear();
    }
    None
}

impl Driver for Connection {
    async fn put(&self, _: usize, key: String, value: String) -> Answer<()> {
        let answer = self.request(&format!("$KV.b.{key}"), value).await?;
        let is_stored = answer.starts_with(br#"{"stream""#);
        is_stored.then_some(()).ok_or_else(|| String::from_utf8_lossy(&answer).into_owned())
    }

    /// Any replica answers, from what it has, as for the official clients.
    async fn get(&self, _: usize, key: String) -> Answer<()> {
        let value =
            self.request(&format!("$JS.API.DIRECT.GET.KV_b.$KV.b.{key}"), String::new()).await?;
        data::check(&key, Some(&value));
        Ok(())
    }
}

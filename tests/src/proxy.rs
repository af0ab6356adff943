//! A TCP proxy that breaks on request.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

#[derive(Clone, Copy)]
struct Rules {
    target: SocketAddr,
    cut: bool,
    drop_replies: bool,
    /// A connection ends when this changes.
    closings: u64,
    /// A connection falls silent when this changes.
    swallowings: u64,
    /// A connection stands still, before it passes these bytes on, until this is cleared.
    hold_at: Option<&'static [u8]>,
    holding: bool,
}

/// Passes connections on to a target. It runs on the test's runtime, so don't block that.
pub struct Proxy {
    address: SocketAddr,
    rules: watch::Sender<Rules>,
    passed_bytes: Arc<AtomicU64>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let (address, passed_bytes) = (listener.local_addr().unwrap(), Arc::default());
        let rules = watch::Sender::new(Rules {
            target,
            cut: false,
            drop_replies: false,
            closings: 0,
            swallowings: 0,
            hold_at: None,
            holding: false,
        });
        let listener = TcpListener::from_std(listener).unwrap();
        let task = tokio::spawn(accept(listener, rules.clone(), Arc::clone(&passed_bytes)));
        Self { address, rules, passed_bytes, task }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Closes every connection, and each new one at once.
    pub fn cut(&self) {
        self.rules.send_modify(|rules| (rules.cut, rules.closings) = (true, rules.closings + 1));
    }

    /// The connections that are open now stay open and carry nothing more. New ones work.
    pub fn swallow(&self) {
        self.rules.send_modify(|rules| rules.swallowings += 1);
    }

    /// What the target sends is lost, while what it is sent still arrives.
    pub fn drop_replies(&self) {
        self.rules.send_modify(|rules| rules.drop_replies = true);
    }

    /// Undoes `cut` and `drop_replies`. Connections that may have lost bytes are closed.
    pub fn mend(&self) {
        self.rules.send_modify(|rules| {
            rules.closings += u64::from(rules.drop_replies);
            (rules.cut, rules.drop_replies) = (false, false);
        });
    }

    /// Closes every connection, and leads new ones elsewhere.
    pub fn redirect(&self, target: SocketAddr) {
        self.rules.send_modify(|rules| {
            (rules.target, rules.closings) = (target, rules.closings + 1);
        });
    }

    /// Holds back whatever has `marker` in it, or with `None` lets it go on.
    pub(crate) fn hold_at(&self, marker: Option<&'static [u8]>) {
        self.rules.send_modify(|rules| (rules.hold_at, rules.holding) = (marker, false));
    }

    pub(crate) fn is_holding(&self) -> bool {
        self.rules.borrow().holding
    }

    /// In both directions, since the start.
    pub fn passed_bytes(&self) -> u64 {
        self.passed_bytes.load(Relaxed)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, rules: watch::Sender<Rules>, passed: Arc<AtomicU64>) {
    let mut connections = JoinSet::new();
    loop {
        let (caller, _) = listener.accept().await.expect("the proxy can accept");
        while connections.try_join_next().is_some() {}
        let born = *rules.borrow();
        if !born.cut {
            let connection = Connection { born, rules: rules.clone(), passed: Arc::clone(&passed) };
            connections.spawn(connection.carry(caller));
        }
    }
}

struct Connection {
    born: Rules,
    rules: watch::Sender<Rules>,
    passed: Arc<AtomicU64>,
}

impl Connection {
    async fn carry(self, caller: TcpStream) -> io::Result<()> {
        let target = TcpStream::connect(self.born.target).await?;
        caller.set_nodelay(true)?;
        target.set_nodelay(true)?;
        let (caller, target) = (caller.into_split(), target.into_split());
        let mut rules = self.rules.subscribe();
        let closed = async {
            rules.wait_for(|rules| rules.closings != self.born.closings).await.map(drop).ok()
        };
        tokio::select! {
            biased;
            _ = closed => {}
            () = self.pump(caller.0, target.1, false) => {}
            () = self.pump(target.0, caller.1, true) => {}
        }
        Ok(())
    }

    /// `seen` keeps the end of what came before, since a marker may come in two reads.
    async fn hold_if_marked(&self, seen: &mut Vec<u8>, bytes: &[u8]) {
        let Some(marker) = self.rules.borrow().hold_at else { return };
        seen.extend_from_slice(bytes);
        if seen.windows(marker.len()).any(|window| window == marker) {
            self.rules.send_modify(|rules| rules.holding = true);
            self.rules.subscribe().wait_for(|rules| rules.hold_at.is_none()).await.ok();
        }
        seen.drain(..seen.len().saturating_sub(marker.len() - 1));
    }

    async fn pump(&self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf, replies: bool) {
        let (mut buffer, mut seen) = (vec![0; 64 * 1024], Vec::new());
        loop {
            let count = from.read(&mut buffer).await.unwrap_or(0);
            self.hold_if_marked(&mut seen, &buffer[..count]).await;
            let now = *self.rules.borrow();
            if now.swallowings != self.born.swallowings || (replies && now.drop_replies) {
                // Not even the end of the connection gets through.
                if count == 0 {
                    std::future::pending::<()>().await;
                }
            } else if count == 0 || to.write_all(&buffer[..count]).await.is_err() {
                return;
            } else {
                self.passed.fetch_add(count as u64, Relaxed);
            }
        }
    }
}

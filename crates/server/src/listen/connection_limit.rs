//! The cap on connections.
//!
//! A connection is a stranger until its first accepted call shows it to be a client or a peer.
//! Clients are counted against the limits, and peers apart from them, so no crowd can cut a link.
//! When there are too many strangers the oldest is closed, so they can't keep a newcomer out either.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::net::{IpAddr, Shutdown};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use quorate_model::{Failure, Reason};
use tokio::sync::Notify;
use tokio_rustls::rustls::pki_types::CertificateDer;

use crate::service::Holdings;

/// A stranger that has been shut out keeps its socket until its task has run. With this many of
/// them, no connection is accepted.
pub const CLOSING_CONNECTIONS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct ConnectionLimits {
    pub clients: usize,
    pub clients_per_address: usize,
    pub strangers: usize,

    /// Whether the limit on open files has lowered `clients`.
    pub short_of_files: bool,
}

impl Default for ConnectionLimits {
    fn default() -> Self {
        Self { clients: 4096, clients_per_address: 1024, strangers: 1024, short_of_files: false }
    }
}

pub struct ConnectionLimiter {
    limits: ConnectionLimits,
    state: Mutex<State>,
    closed: Notify,
}

#[derive(Default)]
struct State {
    arrivals: u64,
    /// By arrival: a second handle on the socket, with which to close it.
    strangers: BTreeMap<u64, std::net::TcpStream>,
    closing: HashSet<u64>,
    peers: HashSet<u64>,
    clients: HashMap<u64, IpAddr>,
    by_address: HashMap<IpAddr, usize>,
}

impl ConnectionLimiter {
    pub fn new(limits: ConnectionLimits) -> Arc<Self> {
        Arc::new(Self { limits, state: Mutex::default(), closed: Notify::new() })
    }

    pub fn clients(&self) -> usize {
        self.state.lock().clients.len()
    }

    /// Waits until another connection may be accepted.
    pub(super) async fn room(&self) {
        while self.state.lock().closing.len() >= CLOSING_CONNECTIONS {
            self.closed.notified().await;
        }
    }

    pub(super) fn enter(self: &Arc<Self>, socket: &impl AsFd, from: IpAddr) -> io::Result<Place> {
        let handle = socket.as_fd().try_clone_to_owned()?.into();
        let mut state = self.state.lock();
        if state.strangers.len() >= self.limits.strangers
            && let Some((arrival, oldest)) = state.strangers.pop_first()
        {
            oldest.shutdown(Shutdown::Both).ok();
            state.closing.insert(arrival);
        }
        state.arrivals += 1;
        let arrival = state.arrivals;
        state.strangers.insert(arrival, handle);
        Ok(Place { limiter: Arc::clone(self), arrival, from })
    }
}

/// Lives as long as the socket does.
pub(super) struct Place {
    limiter: Arc<ConnectionLimiter>,
    arrival: u64,
    from: IpAddr,
}

impl Place {
    pub fn connection(&self, certificate: Option<CertificateDer<'static>>) -> Arc<Connection> {
        Arc::new(Connection {
            limiter: Arc::clone(&self.limiter),
            arrival: self.arrival,
            from: self.from,
            known: AtomicBool::new(false),
            certificate,
            holdings: Holdings::default(),
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        state.strangers.remove(&self.arrival);
        state.peers.remove(&self.arrival);
        if state.closing.remove(&self.arrival) {
            self.limiter.closed.notify_one();
        }
        if state.clients.remove(&self.arrival).is_some()
            && let Some(count) = state.by_address.remove(&self.from).filter(|&count| count > 1)
        {
            state.by_address.insert(self.from, count - 1);
        }
    }
}

/// What the calls on one connection share.
pub struct Connection {
    limiter: Arc<ConnectionLimiter>,
    arrival: u64,
    pub from: IpAddr,
    known: AtomicBool,
    /// It has been verified against the certificate authority.
    pub certificate: Option<CertificateDer<'static>>,
    pub holdings: Holdings,
}

impl Connection {
    /// Beyond the `most` that peers may have, a connection works, but stays a stranger.
    pub fn admit_as_peer(&self, most: usize) {
        let mut state = self.limiter.state.lock();
        if state.peers.len() < most && state.strangers.remove(&self.arrival).is_some() {
            state.peers.insert(self.arrival);
            self.known.store(true, Relaxed);
        }
    }

    pub fn admit_as_client(&self) -> Result<(), Failure> {
        if self.known.load(Relaxed) {
            return Ok(());
        }
        let (limits, mut state) = (self.limiter.limits, self.limiter.state.lock());
        let refuse = |limit: usize, whose: &str, setting: &str| {
            Err(Failure::new(
                Reason::Overloaded,
                format!(
                    "the home already has {limit} connections from {whose}; share one client among tasks, or raise {setting}"
                ),
            ))
        };
        if !state.strangers.contains_key(&self.arrival) {
            return Ok(());
        } else if state.clients.len() >= limits.clients {
            let setting = if limits.short_of_files {
                "the home's limit on open files"
            } else {
                "connections under [limits]"
            };
            return refuse(limits.clients, "clients", setting);
        } else if state.by_address.get(&self.from) >= Some(&limits.clients_per_address) {
            return refuse(
                limits.clients_per_address,
                &self.from.to_string(),
                "connections_per_address under [limits]",
            );
        }
        state.strangers.remove(&self.arrival);
        state.clients.insert(self.arrival, self.from);
        *state.by_address.entry(self.from).or_default() += 1;
        self.known.store(true, Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// The caller's end, and what the server keeps.
    fn arrive(
        limiter: &Arc<ConnectionLimiter>,
        host: u8,
    ) -> (TcpStream, Arc<Connection>, (TcpStream, Place)) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let caller = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (socket, _) = listener.accept().unwrap();
        let place = limiter.enter(&socket, [127, 0, 0, host].into()).unwrap();
        (caller, place.connection(None), (socket, place))
    }

    #[test]
    fn one_address_can_not_take_every_place_and_a_closed_connection_frees_its_own() {
        let limiter = ConnectionLimiter::new(ConnectionLimits {
            clients: 3,
            clients_per_address: 2,
            ..ConnectionLimits::default()
        });
        let [a, b, c, d, e] = [1, 1, 1, 2, 3].map(|host| arrive(&limiter, host));
        let admitted = [&a, &b, &c, &d, &e].map(|caller| caller.1.admit_as_client().is_ok());
        assert_eq!(admitted, [true, true, false, true, false]);
        drop(a);
        assert!(c.1.admit_as_client().is_ok());
    }

    #[test]
    fn a_crowd_of_strangers_closes_its_oldest_and_no_peer() {
        let limiter = ConnectionLimiter::new(ConnectionLimits {
            strangers: 2,
            ..ConnectionLimits::default()
        });
        let mut peer = arrive(&limiter, 1);
        peer.1.admit_as_peer(1);
        let mut crowd = [1, 1, 1].map(|host| arrive(&limiter, host));
        assert_eq!(crowd[0].0.read(&mut [0]).unwrap(), 0);
        for open in [&mut peer.0, &mut crowd[1].0] {
            open.set_nonblocking(true).unwrap();
            assert_eq!(open.read(&mut [0]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
        }
    }
}

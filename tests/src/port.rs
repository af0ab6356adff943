//! Loopback ports that no other test can take.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;

/// A port that stays reserved while its server is down.
///
/// It is held by a socket that is bound but does not listen. Linux then gives the port to nobody
/// who asks for a free one, refuses connections to it, and lets a server bind it by number.
pub struct Port(TcpSocket);

impl Port {
    pub fn reserve() -> Self {
        // Every kind of cluster begins here.
        crate::raise_file_limit();
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}

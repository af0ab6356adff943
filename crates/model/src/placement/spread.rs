//! Sharing a relation's copies out among the nodes of one data centre.
//!
//! Lay the copies in a line: the first of every fragment, then the second of every fragment, and so
//! on. Each server takes one stretch of that line, and each of its nodes a part of the stretch. One
//! that is no longer than the number of fragments has no fragment twice.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::repeat_n;

use crate::{DcId, Layout, NodeId};

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub replicas: u32,
    pub fragments: u32,
    pub turn: u32,
}

impl Shape {
    /// The node for each place in the line. The data centre must have a node for each replica.
    pub fn holders(self, layout: &Layout, dc: DcId) -> Vec<NodeId> {
        let open: Vec<NodeId> = layout.open_nodes_in(dc).collect();
        let mut servers: Vec<&[NodeId]> = open.chunk_by(|a, b| a.server == b.server).collect();
        let count = servers.len() as u32;
        if let [only] = servers[..] {
            return self.ring(only);
        }
        servers.rotate_left((self.turn % count) as usize);
        let sizes: Vec<u32> = servers.iter().map(|nodes| nodes.len() as u32).collect();
        let mut holders = Vec::new();
        for ((server, &nodes), length) in servers.iter().zip(&sizes).zip(self.stretches(&sizes)) {
            for place in 0..nodes {
                let part =
                    (length * (place + 1)).div_ceil(nodes) - (length * place).div_ceil(nodes);
                let node = server[((place + self.turn / count) % nodes) as usize];
                holders.extend(repeat_n(node, part as usize));
            }
        }
        holders
    }

    /// Gives each node an equal run of fragments, and the further replicas to the nodes after it.
    /// Format 1 relies on this for the receipts, whose placement is not stored.
    fn ring(self, server: &[NodeId]) -> Vec<NodeId> {
        let (Self { replicas, fragments, turn }, nodes) = (self, server.len() as u32);
        let holder = |place: u32| {
            let (replica, fragment) = (place / fragments, place % fragments);
            server[((fragment * nodes / fragments + turn % nodes + replica) % nodes) as usize]
        };
        (0..replicas * fragments).map(holder).collect()
    }

    /// How many copies each server takes, from their numbers of nodes. None takes a further copy of
    /// a fragment while another could take one first. Within that, the nodes get equal loads.
    fn stretches(self, sizes: &[u32]) -> Vec<u32> {
        let rank = |server: usize, length: u32| {
            let load = (u64::from(length + 1) << 20) / u64::from(sizes[server]);
            Reverse((length / self.fragments, load, server))
        };
        let mut lengths = vec![0; sizes.len()];
        let mut next: BinaryHeap<_> = (0..sizes.len()).map(|server| rank(server, 0)).collect();
        for _ in 0..self.replicas * self.fragments {
            let Reverse((.., server)) = next.pop().expect("there is a node for each replica");
            lengths[server] += 1;
            if lengths[server] < sizes[server] * self.fragments {
                next.push(rank(server, lengths[server]));
            }
        }
        lengths
    }
}

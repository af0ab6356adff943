//! The servers of a cluster.

use std::fmt;
use std::time::Duration;

use quorate_wire::v1;

use crate::DataCentreStatus;
use crate::status::given;

/// Whether a server takes part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ServerState {
    /// It answers the server that was asked.
    Up,
    /// It does not.
    Down,
    /// It has been added, and has no rows and no vote yet. It may be up or down.
    Joining,
    /// It is being drained. It may be up or down.
    Leaving,
    /// A state that this release does not know.
    Other,
}

impl fmt::Display for ServerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::Joining => "joining",
            Self::Leaving => "leaving",
            Self::Other => "other",
        })
    }
}

/// The state of a server.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Its name.
    pub name: String,
    /// Its data centre.
    pub dc: String,
    /// Where the answering server looks for it.
    pub address: String,
    /// How many it has. Their states are with its data centre.
    pub nodes: u32,
    /// Whether it takes part.
    pub state: ServerState,
    /// It votes in Raft, and so may lead.
    pub voter: bool,
    /// Why it is down, or what is wrong with its clock or its own store.
    pub problem: Option<String>,
    /// From the server that answered, if it is up.
    pub round_trip: Option<Duration>,
    /// How far its wall clock is ahead of that server's, in microseconds, if it is up.
    pub clock_offset_us: Option<i64>,
    /// The hints that it keeps for others.
    pub hint_bytes: u64,
    /// The servers that it has no link to, if it is up.
    pub unreached: Vec<String>,
    /// Its release, if that is known.
    pub version: Option<String>,
}

impl ServerStatus {
    /// Whether it answers the server that was asked, whatever its state.
    pub fn is_up(&self) -> bool {
        self.state == ServerState::Up || self.round_trip.is_some()
    }

    pub(crate) fn from_wire(server: v1::ServerStatus) -> Self {
        Self {
            state: match server.state() {
                v1::ServerState::Up => ServerState::Up,
                v1::ServerState::Down => ServerState::Down,
                v1::ServerState::Joining => ServerState::Joining,
                v1::ServerState::Leaving => ServerState::Leaving,
                v1::ServerState::Unspecified => ServerState::Other,
            },
            name: server.name,
            dc: server.dc,
            address: server.address,
            nodes: server.nodes,
            voter: server.voter,
            problem: given(server.problem),
            round_trip: server.round_trip_us.map(Duration::from_micros),
            clock_offset_us: server.clock_offset_us,
            hint_bytes: server.hint_bytes,
            unreached: server.unreached,
            version: given(server.version),
        }
    }

    /// For a release in which each data centre is one server, and votes.
    pub(crate) fn of_dc(dc: &DataCentreStatus) -> Self {
        Self {
            name: dc.name.clone(),
            dc: dc.name.clone(),
            address: dc.address.clone(),
            nodes: dc.nodes.len() as u32,
            state: if dc.reachable { ServerState::Up } else { ServerState::Down },
            voter: true,
            problem: dc.problem.clone(),
            round_trip: dc.round_trip,
            clock_offset_us: dc.clock_offset_us,
            hint_bytes: dc.hint_bytes,
            unreached: dc
                .links
                .iter()
                .filter(|link| !link.up)
                .map(|link| link.to.clone())
                .collect(),
            version: None,
        }
    }
}

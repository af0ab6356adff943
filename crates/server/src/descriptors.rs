//! Dividing the limit on open files, so that no crowd of connections can take what the stores and
//! the links need.

use crate::seat::Seat;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::Error;

use crate::listen::{CLOSING_CONNECTIONS, ConnectionLimits};

/// The standard streams, the runtime, listeners, certificates and look-ups of names.
const PROCESS_FILES: usize = 24;
/// For each of the two ports: connections that are being closed, and one that is being accepted.
const PORT_FILES: usize = CLOSING_CONNECTIONS + 2;
/// Three lanes and a greeting.
const DIALLED_PER_PEER: usize = 4;
/// The same, and those of broken links that have not timed out yet.
pub const ACCEPTED_PER_PEER: usize = 12;
/// Besides its tables: journals, a lock, and what flushes and compactions have open.
const STORE_FILES: usize = 30;
/// What a store can do with, until it is busy.
const IDLE_STORE_FILES: usize = 4;
/// A store gets more than this only from what the connections leave over.
const USUAL_TABLE_FILES: usize = 128;
const MOST_TABLE_FILES: usize = 4096;
const LEAST_TABLE_FILES: usize = 4;
/// Its socket, and the handle with which it is closed.
const STRANGER_FILES: usize = 2;
const MOST_HTTP_CONNECTIONS: usize = 128;
/// Of each kind.
const LEAST_CONNECTIONS: usize = 4;

/// The limit is the process's, and `quorate dev` runs several.
static SERVERS: AtomicUsize = AtomicUsize::new(1);

/// What a server needs files for, besides clients.
#[derive(Clone, Copy)]
pub struct Needs {
    pub nodes: usize,
    pub peers: usize,
}

impl Needs {
    pub fn of(seat: &Seat) -> Self {
        Self {
            nodes: seat.layout.nodes(seat.id).count(),
            peers: seat.layout.servers().count().saturating_sub(1),
        }
    }

    /// The ledger is one too.
    fn stores(self) -> usize {
        self.nodes + 1
    }

    /// All but those of tables, clients and strangers.
    fn fixed_files(self, per_store: usize) -> usize {
        let links = self.peers * (DIALLED_PER_PEER + ACCEPTED_PER_PEER);
        PROCESS_FILES + 2 * PORT_FILES + links + self.stores() * per_store
    }

    /// Every peer may dial all its lanes at once, and they must not push each other out.
    fn least_strangers(self) -> usize {
        LEAST_CONNECTIONS + self.peers * DIALLED_PER_PEER
    }

    fn least_connection_files(self) -> usize {
        LEAST_CONNECTIONS + STRANGER_FILES * (self.least_strangers() + LEAST_CONNECTIONS)
    }

    fn least_files(self, per_store: usize) -> usize {
        self.fixed_files(per_store + LEAST_TABLE_FILES) + self.least_connection_files()
    }
}

/// Takes all the files that the process may have, for so many servers. It refuses only a limit
/// under which they could not even idle.
pub fn claim(servers: usize, needs: Needs) -> Result<(), Error> {
    // The usual soft limit is low, for the sake of programs that use `select`.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).ok();
    SERVERS.store(servers, Relaxed);

    let (limit, least) = (process_limit(), servers * needs.least_files(IDLE_STORE_FILES));
    if limit < least {
        return Err(Error::Refused(format!(
            "the limit on open files is {limit}, and the stores and links need at least {least}\n  {ADVICE}"
        )));
    }
    Ok(())
}

const ADVICE: &str = "raise it with `ulimit -n`, or with LimitNOFILE= under systemd";

fn process_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// One server's shares.
#[derive(Clone, Copy, Debug)]
pub struct Descriptors {
    /// How many of its tables each store, a node or the ledger, may keep open.
    pub table_files: usize,
    pub grpc: ConnectionLimits,
    pub http: ConnectionLimits,
}

impl Descriptors {
    /// Divides the limit that is in force, and logs what that lowers.
    pub fn of(needs: Needs, wanted: ConnectionLimits) -> Self {
        let limit = process_limit();
        let own = limit / SERVERS.load(Relaxed);
        let shares = Self::divide(own, needs, wanted);

        let Self { table_files, grpc: ConnectionLimits { clients, .. }, .. } = shares;
        let lowered = format!(
            "the limit of {limit} open files lowers the cap on clients' connections from {} to {clients}, and lets each store keep {table_files} tables open; {ADVICE}",
            wanted.clients
        );
        if own < needs.least_files(STORE_FILES) {
            tracing::warn!("with a limit of {limit} open files, busy stores may run out; {ADVICE}");
        }
        if clients < wanted.clients {
            // Few have a use for all of the default.
            if wanted.clients == ConnectionLimits::default().clients {
                tracing::info!("{lowered}");
            } else {
                tracing::warn!("{lowered}");
            }
        }
        shares
    }

    fn divide(limit: usize, needs: Needs, wanted: ConnectionLimits) -> Self {
        let spare = limit.saturating_sub(needs.fixed_files(STORE_FILES));
        let least = needs.least_connection_files();

        // Tables get up to half. A store with too few only reopens them more often.
        let table_files = (spare.saturating_sub(least) / 2 / needs.stores())
            .clamp(LEAST_TABLE_FILES, USUAL_TABLE_FILES);
        let spare = spare.saturating_sub(needs.stores() * table_files + least);

        // Of the rest, the status port gets an eighth and strangers a third. Clients get what is left.
        let http = (LEAST_CONNECTIONS + spare / 8 / STRANGER_FILES).min(MOST_HTTP_CONNECTIONS);
        let strangers =
            (needs.least_strangers() + spare / 3 / STRANGER_FILES).min(wanted.strangers);
        let room = spare + least - STRANGER_FILES * (http + strangers);
        let left_over = room.saturating_sub(wanted.clients) / needs.stores();
        let table_files = MOST_TABLE_FILES.min(table_files + left_over);

        let grpc = ConnectionLimits {
            clients: room.min(wanted.clients),
            strangers,

            short_of_files: room < wanted.clients,
            ..wanted
        };
        Self { table_files, grpc, http: ConnectionLimits { strangers: http, ..wanted } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_never_add_up_to_more_than_the_limit() {
        for (nodes, peers) in [(1, 0), (1, 2), (3, 2), (12, 4), (64, 31)] {
            let needs = Needs { nodes, peers };
            for limit in (needs.least_files(STORE_FILES)..20_000).step_by(7) {
                let Descriptors { table_files, grpc, http } =
                    Descriptors::divide(limit, needs, ConnectionLimits::default());
                let connections = grpc.clients + STRANGER_FILES * (grpc.strangers + http.strangers);
                assert!(needs.fixed_files(STORE_FILES + table_files) + connections <= limit);
                assert!(grpc.clients >= LEAST_CONNECTIONS && grpc.strangers > 3 * peers);
            }
        }
    }

    #[test]
    fn an_ample_limit_lowers_nothing() {
        for limit in [1 << 20, usize::MAX] {
            let Descriptors { table_files, grpc, http } =
                Descriptors::divide(limit, Needs { nodes: 64, peers: 31 }, Default::default());
            assert_eq!(
                (table_files, grpc.clients, grpc.strangers, http.strangers),
                (4096, 4096, 1024, 128)
            );
        }
    }
}

//! One data centre: the machine CM2 of Schewe, Prinz and Börger, with durability and healing.
//!
//! The paper's rules keep their names: a `delegate` takes a request, calls
//! `handle_locally` and `forward_to_others`, and `collect`s replies until `sufficient` holds. Every
//! message calls `adjust_clock`.
//!
//! Peers, nodes and the wall clock are reached only through [`Peers`], [`Node`] and [`Time`], and
//! all other time is tokio's, so the simulator runs this code unchanged. It relies on no order and
//! no delivery of messages. It leaves out serializable relations and changes to the catalog, which
//! [`Consensus`] adds.

mod books;
mod budget;
mod catalog;
mod clock;
mod delegate;
mod exchange;
mod heal;
mod heartbeat;
mod inspect;
mod links;
mod local;
pub mod message;
mod roster;
mod settings;
mod signal;
mod trace_id;
mod watchdog;

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};

use arc_swap::ArcSwap;
pub use budget::{Budget, Permit};
use bytes::Bytes;
pub use clock::{Clock, Time};
pub use delegate::{Read, Write, Written, plan_page};
use futures::future::BoxFuture;
pub use heal::{HealedRows, Moved};
pub use inspect::{CopyHolds, DcSurvey, RelationHealth, Survey};
pub use links::Peers;
use quorate_model::{Catalog, DcId, Failure, Layout, NodeId};
pub use quorate_storage::Table;
use quorate_storage::node::Command;
use quorate_storage::{Ledger, Node};
pub use settings::Settings;
pub use signal::{Changes, Signal};
use tokio_util::sync::CancellationToken;
pub use trace_id::TraceId;
use tracing::Instrument;

use crate::delegate::Gathering;
use crate::exchange::Exchange;
use crate::heal::Healing;
use crate::links::Link;
use crate::roster::Roster;
use crate::watchdog::Stalls;

/// What orders transactions and changes to the catalog. Its messages are opaque here.
pub trait Consensus: Send + Sync {
    fn answer(&self, from: DcId, question: Bytes) -> BoxFuture<'static, Result<Bytes, Failure>>;

    /// What peers should know of it. It goes with every report.
    fn standing(&self) -> Bytes;

    /// What is wrong with it, for people.
    fn problems(&self) -> Vec<String>;
}

/// All that a data centre is made from.
pub struct Parts {
    pub id: DcId,
    pub layout: Layout,
    /// The catalog with which the cluster formed.
    pub first_catalog: Catalog,
    pub settings: Settings,
    pub time: Arc<dyn Time>,
    pub peers: Arc<dyn Peers>,
    pub nodes: Vec<Arc<dyn Node>>,
    pub ledger: Ledger,
    pub start: Start,
    /// Random, and different at every start.
    pub nonce: u64,
}

/// What is special about this start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Start {
    /// The cluster is forming, so empty nodes have missed nothing.
    pub founding: bool,
    /// The directory may be out of date, so every node rebuilds.
    pub rebuild: bool,
    /// Forget a ceiling that a wrong clock put far ahead.
    pub reset_clock: bool,
}

/// What is wrong with the process around a data centre, for people.
pub type ProblemSource = Box<dyn Fn() -> Option<String> + Send + Sync>;

pub struct DataCentre {
    this: Weak<Self>,
    id: DcId,
    layout: Layout,
    settings: Settings,
    clock: Clock,
    catalog: ArcSwap<Catalog>,
    /// The version in the ledger, which the one in use is ahead of while the disk fails.
    stored_catalog: AtomicU32,
    installing_catalog: tokio::sync::Mutex<()>,
    nodes: Vec<Arc<dyn Node>>,
    /// A bit for each node.
    disabled: AtomicU64,
    switching_node: tokio::sync::Mutex<()>,
    ledger: Ledger,
    peers: Arc<dyn Peers>,
    /// By data centre. The entry for this one is unused.
    links: Vec<Link>,
    roster: Roster,
    exchange: Exchange,
    gathering: Gathering,
    /// A permit for each byte of the large pages that delegates hold.
    page_room: tokio::sync::Semaphore,
    healing: Healing,
    consensus: OnceLock<Arc<dyn Consensus>>,
    /// A client's request has been handled here since background work last looked.
    busy: AtomicBool,
    changed: Signal,
    /// A peer has condemned one of these nodes, though the ledger saw nothing wrong with it.
    rolled_back: AtomicBool,
    /// How often the ledger has lost something since the start.
    ledger_losses: AtomicU32,
    stalls: Stalls,
    problem_source: OnceLock<ProblemSource>,
    stopping: CancellationToken,
    /// The peers are being told that it is about to stop.
    leaving: AtomicBool,
    span: tracing::Span,
}

impl DataCentre {
    /// Starts its background work, which runs until [`DataCentre::stop`].
    pub async fn start(parts: Parts) -> Result<Arc<Self>, Failure> {
        let Parts { id, layout, first_catalog, settings, time, peers, nodes, ledger, start, nonce } =
            parts;
        let founded = books::load::<()>(&ledger, Table::Started)?.is_some();
        let ceiling = books::load(&ledger, Table::Ceiling)?
            .filter(|_| !start.reset_clock)
            .unwrap_or_default();
        let catalog: Catalog = books::load(&ledger, Table::Catalog)?.unwrap_or(first_catalog);
        let disabled: u64 = books::load(&ledger, Table::Disabled)?.unwrap_or_default();
        let (roster, healing) =
            (Roster::load(&ledger, &layout)?, Healing::load(&ledger, &layout, id)?);
        let dc = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            id,
            clock: Clock::new(id, time, settings.max_skew, ceiling),
            stored_catalog: catalog.version().into(),
            catalog: ArcSwap::from_pointee(catalog),
            installing_catalog: tokio::sync::Mutex::new(()),
            disabled: disabled.into(),
            switching_node: tokio::sync::Mutex::new(()),
            links: layout.ids().map(|_| Link::new(settings.link_bytes)).collect(),
            roster,
            exchange: Exchange::new(nonce),
            gathering: Gathering::default(),
            page_room: tokio::sync::Semaphore::new(settings.page_room_bytes() as usize),
            healing,
            consensus: OnceLock::new(),
            busy: AtomicBool::new(false),
            changed: Signal::default(),
            rolled_back: AtomicBool::new(false),
            ledger_losses: 0.into(),
            stalls: Stalls::new(nodes.len()),
            problem_source: OnceLock::new(),
            stopping: CancellationToken::new(),
            leaving: AtomicBool::new(false),
            span: tracing::info_span!("dc", name = layout.name(id)),
            layout,
            settings,
            nodes,
            ledger,
            peers,
        });
        dc.take_stock(start, founded).instrument(dc.span.clone()).await?;
        dc.spawn(Arc::clone(&dc).keep_ceiling());
        dc.spawn(Arc::clone(&dc).beat());
        dc.spawn(Arc::clone(&dc).keep_roster());
        dc.spawn(Arc::clone(&dc).follow_catalog());
        dc.spawn(Arc::clone(&dc).keep_catalog_stored());
        dc.spawn(Arc::clone(&dc).watch_for_stalls());
        dc.spawn(Arc::clone(&dc).refill_lost_ledger());
        dc.start_healing();
        Ok(dc)
    }

    /// Settles which nodes can be believed, before any of them is asked anything.
    async fn take_stock(&self, start: Start, founded: bool) -> Result<(), Failure> {
        let memory_lost = start.rebuild || self.ledger.lost_data() || !(founded || start.founding);
        for node in self.layout.nodes(self.id) {
            if start.founding && !founded {
                let found = self.command(node, Command::Found).await;
                found.map_err(|why| self.node_failure(node, why))?;
            }
            self.observe_own(node);
            if memory_lost {
                self.condemn(
                    node,
                    self.roster.incarnation(node).max(self.node(node).report().incarnation),
                );
            }
        }
        if memory_lost || !founded {
            let mut batch = vec![self.roster.entry(), books::entry(Table::Started, &())];
            // One batch with the mark of a start, so that no crash can leave the loss unrecorded.
            batch.extend(memory_lost.then(|| books::entry(Table::MemoryLost, &())));
            self.commit(batch).await?;
        }
        if start.reset_clock {
            self.commit(vec![books::entry(Table::Ceiling, &self.clock.ceiling())]).await?;
        }
        Ok(())
    }

    /// Ends the background work. Requests under way run on until their deadlines.
    pub fn stop(&self) {
        self.stopping.cancel();
    }

    /// Runs `work` until it ends or the data centre stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(
            self.stopping.clone().run_until_cancelled_owned(work).instrument(self.span.clone()),
        );
    }

    pub fn set_consensus(&self, consensus: Arc<dyn Consensus>) {
        self.consensus.get_or_init(|| consensus);
    }

    pub fn set_problem_source(&self, source: ProblemSource) {
        self.problem_source.get_or_init(|| source);
    }

    pub fn id(&self) -> DcId {
        self.id
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// One of this data centre's own nodes.
    pub fn node(&self, node: NodeId) -> &dyn Node {
        &*self.nodes[usize::from(node.index)]
    }

    /// Signals whenever a link, a peer's report, an incarnation or the catalog may have changed.
    pub fn changes(&self) -> Changes {
        self.changed.subscribe()
    }

    /// The other data centres.
    pub fn others(&self) -> impl Iterator<Item = DcId> + use<> {
        let id = self.id;
        self.layout.ids().filter(move |&dc| dc != id)
    }
}

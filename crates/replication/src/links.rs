//! A server's links to its peers: which are up, what each last reported, and calls over them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use quorate_model::{Failure, Micros, Reason, ServerId};
use tokio::time::{Instant, timeout, timeout_at};

use crate::clock::Offset;
use crate::message::{Call, Lane, Message, Report, Return};
use crate::pending::{Event, Pending, unexpected};
use crate::{Budget, ByServer, Changes, Clock, Membership, Signal, Tasks, TraceId};

/// The way to the other servers. It may lose, repeat and reorder messages.
///
/// It sends each batch with a fresh [`Server::header`](crate::Server::header), and hands what arrives to
/// [`Server::receive`](crate::Server::receive). It tells of connections through [`Links::connected`] and
/// [`Links::disconnected`], which only makes failures quicker to notice.
pub trait Peers: Send + Sync {
    /// Never blocks.
    fn send(&self, to: ServerId, lane: Lane, message: Message);

    /// The bytes of responses that wait to be sent.
    fn backlog_bytes(&self, to: ServerId, lane: Lane) -> usize;

    /// The bytes of questions that wait to be sent.
    fn queued_bytes(&self, to: ServerId, lane: Lane) -> usize;

    /// The peer has gone silent, so its connections may be dead without knowing it.
    fn reconnect(&self, peer: ServerId);
}

pub struct Links {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) peers: Arc<dyn Peers>,
    /// The entry for this server is unused.
    links: ByServer<Link>,
    pub(crate) pending: Pending,
    pub(crate) changed: Signal,
}

pub(crate) struct Link {
    /// A heartbeat has come back lately. That takes both directions.
    pub up: AtomicBool,
    pub round_trip_us: AtomicU64,
    /// A request has gone to the peer since the last beat.
    pub in_use: AtomicBool,
    /// The peer has left a heartbeat unanswered for a whole beat.
    pub late: AtomicBool,
    /// For requests that the peer has not answered.
    pub unanswered: Arc<Budget>,
    /// The last of the peer's requests whose rows found room on the link.
    pub last_answered: Arc<AtomicU64>,
    pub report: RwLock<Option<Report>>,
    pub contact: Mutex<Contact>,
}

/// Times are monotonic.
#[derive(Default)]
pub(crate) struct Contact {
    pub heard: Option<Micros>,
    /// When the ping was sent that the current report answers.
    pub asked: Micros,
    /// When a report was last checked for rollbacks.
    pub checked: Micros,
    /// A pong for a ping from before this says nothing of the present connection.
    pub broken: Micros,
    /// Someone waits for a report that was asked for at this time or later.
    pub wanted: Micros,
    pub wall: Offset,
    /// Why the last connection failed.
    pub problem: Option<String>,
}

impl Link {
    pub fn new(unanswered_bytes: usize) -> Self {
        Self {
            up: false.into(),
            round_trip_us: 0.into(),
            in_use: false.into(),
            late: false.into(),
            unanswered: Budget::new(unanswered_bytes),
            last_answered: Arc::default(),
            report: RwLock::new(None),
            contact: Mutex::default(),
        }
    }
}

impl Links {
    pub(crate) fn new(
        membership: Arc<Membership>,
        clock: Arc<Clock>,
        tasks: Arc<Tasks>,
        peers: Arc<dyn Peers>,
        unanswered_bytes: usize,
        nonce: u64,
    ) -> Self {
        let links = ByServer::new(move || Link::new(unanswered_bytes));
        let (pending, changed) = (Pending::new(nonce), Signal::default());
        Self { membership, clock, tasks, peers, links, pending, changed }
    }

    pub(crate) fn link(&self, peer: ServerId) -> &Link {
        &self.links[peer]
    }

    pub fn reaches(&self, server: ServerId) -> bool {
        server == self.membership.id() || self.link(server).up.load(SeqCst)
    }

    /// Zero for this server.
    pub fn round_trip(&self, server: ServerId) -> Duration {
        Duration::from_micros(self.link(server).round_trip_us.load(SeqCst))
    }

    /// Reads a peer's latest report, if it has ever sent one.
    pub fn with_report<T>(&self, peer: ServerId, read: impl FnOnce(&Report) -> T) -> Option<T> {
        self.link(peer).report.read().as_ref().map(read)
    }

    /// Why a peer is not reached, in words.
    pub fn problem(&self, peer: ServerId) -> String {
        if self.reaches(peer) && self.with_report(peer, |report| report.leaving) == Some(true) {
            return "it is stopping".to_owned();
        }
        let contact = self.link(peer).contact.lock();
        let silence = contact.heard.map(|heard| self.clock.monotonic().since(heard).as_secs());
        let silence = silence.map_or_else(
            || "no answer yet".to_owned(),
            |seconds| format!("no answer for {seconds} s"),
        );
        contact
            .problem
            .as_ref()
            .map_or_else(|| silence.clone(), |problem| format!("{silence}: {problem}"))
    }

    /// How far a peer's wall clock is ahead of this one. Zero if it has never answered.
    pub fn clock_offset_us(&self, peer: ServerId) -> i64 {
        let known = self.with_report(peer, |_| ()).is_some();
        if known { self.link(peer).contact.lock().wall - self.clock.offset() } else { 0 }
    }

    pub(crate) fn send(&self, peer: ServerId, lane: Lane, question: Message) {
        if lane == Lane::Requests {
            self.note_use(peer);
        }
        self.peers.send(peer, lane, question);
    }

    /// A peer that requests depend on gets every heartbeat.
    pub(crate) fn note_use(&self, peer: ServerId) {
        let in_use = &self.link(peer).in_use;
        if !in_use.load(SeqCst) {
            in_use.store(true, SeqCst);
        }
    }

    pub(crate) fn ping(&self, peer: ServerId) {
        self.peers.send(
            peer,
            Lane::Control,
            Message::Ping { nonce: self.pending.nonce, sent: self.clock.monotonic() },
        );
    }

    /// There is a connection to `peer` now.
    pub fn connected(&self, peer: ServerId) {
        self.ping(peer);
    }

    /// The connection to `peer` has broken, or could not be made.
    pub fn disconnected(&self, peer: ServerId, problem: String) {
        let mut contact = self.link(peer).contact.lock();
        if contact.problem.as_ref() != Some(&problem) {
            tracing::info!("no link to {}: {problem}", self.membership.layout().name(peer));
        }
        (contact.problem, contact.broken) = (Some(problem), self.clock.monotonic());
        drop(contact);
        self.link_down(peer);
        self.changed.raise();
    }

    pub(crate) fn link_down(&self, peer: ServerId) {
        if self.link(peer).up.swap(false, SeqCst) {
            if !self.tasks.are_stopped() && self.membership.layout().has_server(peer) {
                tracing::warn!("{} is unreachable", self.membership.layout().name(peer));
            }
            self.pending.abandon(peer);
            self.changed.raise();
        }
    }

    /// Has the peers fetch a new report now, rather than at their next beat.
    pub fn announce_change(&self) {
        self.membership
            .others()
            .for_each(|peer| self.peers.send(peer, Lane::Control, Message::Poke));
        self.changed.raise();
    }

    /// Signals whenever a link, a peer's report, an incarnation or the catalog may have changed.
    pub fn changes(&self) -> Changes {
        self.changed.subscribe()
    }

    /// Waits until `condition` holds, trying it at every change. Says whether it did in time.
    pub async fn wait_until(&self, deadline: Instant, condition: impl Fn() -> bool) -> bool {
        let mut changes = self.changes();
        while !condition() {
            if timeout_at(deadline, changes.changed()).await.is_err() {
                return condition();
            }
        }
        true
    }

    /// Waits until each peer has answered or failed once. Until then a fresh server would refuse
    /// what it could serve, and could not know that its clock is wrong, its disks rolled back or its
    /// catalog out of date. Once a majority has answered, the others have only until `enough`.
    pub async fn first_contact(&self, enough: Instant, deadline: Instant) {
        let tried = |peer| self.reaches(peer) || self.link(peer).contact.lock().problem.is_some();
        let others = || self.membership.established_others();
        let majority =
            || 2 * (others().filter(|&peer| self.reaches(peer)).count() + 1) > others().count() + 1;
        self.wait_until(enough, || others().all(tried)).await;
        self.wait_until(deadline, || others().all(tried) || majority()).await;
    }

    /// Waits for a report that `peer` made after this call. Says whether one came.
    pub async fn refresh(&self, peer: ServerId, deadline: Instant) -> bool {
        if peer == self.membership.id() {
            return true;
        }
        let since = self.clock.monotonic();
        self.link(peer).contact.lock().wanted = since;
        let fresh = || self.link(peer).contact.lock().asked >= since;
        self.ping(peer);
        self.wait_until(deadline, || !self.reaches(peer) || fresh()).await;
        self.reaches(peer) && fresh()
    }

    /// Asks a peer itself. The failure is "not applied" only if the question never left.
    pub(crate) async fn call(
        &self,
        peer: ServerId,
        lane: Lane,
        call: Call,
        patience: Duration,
    ) -> Result<Return, Failure> {
        let registration = self.pending.register();
        let unreachable = || {
            let message = format!(
                "{} is unreachable ({})",
                self.membership.layout().name(peer),
                self.problem(peer)
            );
            Failure::new(Reason::TooFewCopies, message)
        };
        if !self.reaches(peer) {
            return Err(unreachable());
        }
        let (request, trace_id) = (registration.request, TraceId::current());
        self.send(peer, lane, Message::Call { request, call, trace_id });
        match timeout(patience, registration.answer_from(peer)).await {
            Ok(Event::Return(result)) => *result,
            Ok(_) => Err(unreachable().unknown()),
            Err(_) => Err(Failure::new(
                Reason::Timeout,
                format!("{} did not answer in time", self.membership.layout().name(peer)),
            )
            .unknown()),
        }
    }

    /// Puts a question to a peer's [`Consensus`](crate::Consensus). The failure is "not applied" only
    /// if the question never left, or the peer says so. The peer may get the question twice.
    pub async fn call_consensus(
        &self,
        peer: ServerId,
        lane: Lane,
        question: Bytes,
        patience: Duration,
    ) -> Result<Bytes, Failure> {
        match self.call(peer, lane, Call::Consensus(question), patience).await? {
            Return::Consensus(answer) => Ok(answer),
            _ => Err(unexpected()),
        }
    }

    /// Whether no request or healing step is waiting for an answer.
    pub fn is_quiet(&self) -> bool {
        self.pending.is_empty()
    }
}

//! Heartbeats: how links go up and down, and how reports and wall clocks get around.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use quorate_model::{DcId, Micros, NodeId};
use tokio::time::{Instant, sleep, timeout_at};

use crate::DataCentre;
use crate::message::{Lane, Message, Report};

const INTERVAL: Duration = Duration::from_millis(250);
/// A link is down after this many beats without an answer. Beats are counted, rather than time,
/// so that a data centre that was itself frozen does not blame its peers.
const SILENT_BEATS: u32 = 8;
/// For the nodes to finish what peers asked before they heard of a stop.
const LEAVING_MARGIN: Duration = Duration::from_millis(50);

impl DataCentre {
    pub(crate) async fn beat(self: Arc<Self>) {
        let mut silences = vec![(None, 0); self.links.len()];
        let mut clock_was_sound = true;
        loop {
            for peer in self.others() {
                let (last_heard, silent) = &mut silences[peer.index()];
                let heard = self.link(peer).contact.lock().heard;
                *silent =
                    if std::mem::replace(last_heard, heard) == heard { *silent + 1 } else { 0 };
                if *silent > 0 && *silent % SILENT_BEATS == 0 {
                    self.link_down(peer);
                    self.peers.reconnect(peer);
                }
                self.ping(peer);
            }
            self.review_clock();
            let verdict = self.clock.check();
            match (std::mem::replace(&mut clock_was_sound, verdict.is_ok()), verdict) {
                (true, Err(why)) => tracing::error!("no writes are stamped here: {why}"),
                (false, Ok(_)) => tracing::info!("the clock is trusted again"),
                _ => {}
            }
            sleep(INTERVAL).await;
        }
    }

    pub(crate) fn ping(&self, peer: DcId) {
        self.peers.send(
            peer,
            Lane::Control,
            Message::Ping { nonce: self.exchange.nonce, sent: self.clock.monotonic() },
        );
    }

    pub(crate) fn report(&self) -> Report {
        let stalled = self.layout.nodes(self.id).filter(|&node| self.is_stalled(node));
        Report {
            wall: self.clock.wall(),
            wall_jumped: self.clock.has_jumped(),
            leaving: self.leaving.load(SeqCst),
            catalog_version: self.stored_catalog_version(),
            catalog_in_use: self.catalog().version(),
            ledger_full: !self.ledger.has_room(),
            nodes: self.nodes.iter().map(|node| node.report()).collect(),
            disabled: self.disabled.load(SeqCst),
            stalled: stalled.fold(0, |bits, node| bits | 1 << node.index),
            consensus: self.consensus.get().map(|own| own.standing()).unwrap_or_default(),
        }
    }

    pub(crate) fn on_pong(&self, peer: DcId, sent: Micros, report: Report) {
        let (link, now) = (self.link(peer), self.clock.monotonic());
        let mut contact = link.contact.lock();
        if sent < contact.asked.max(contact.broken) {
            return;
        }
        let round_trip = now.0.saturating_sub(sent.0);
        (contact.heard, contact.asked, contact.problem) = (Some(now), sent, None);
        contact.wall = self.clock.offset_of(report.wall, sent, now);
        // Two pings under way together can be answered in either order.
        if sent > contact.checked || contact.checked == Micros::default() {
            contact.checked = now;
            for (node, index) in report.nodes.iter().zip(0..) {
                self.observe(NodeId { dc: peer, index }, node);
            }
        }
        *link.report.write() = Some(report);
        let was_up = link.up.swap(true, SeqCst);
        let earlier = if was_up { link.round_trip_us.load(SeqCst) } else { round_trip };
        link.round_trip_us.store(((3 * earlier + round_trip) / 4).max(1), SeqCst);
        drop(contact);
        if !was_up {
            tracing::info!("{} is reachable", self.layout.name(peer));
        }
        self.review_clock();
        self.changed.raise();
    }

    fn review_clock(&self) {
        let reached = self.others().filter(|&peer| self.reaches(peer));
        let jumped = |peer| self.with_report(peer, |report| report.wall_jumped) == Some(true);
        let walls: Vec<_> =
            reached.map(|peer| (self.link(peer).contact.lock().wall, jumped(peer))).collect();
        self.clock.review(&walls, self.links.len());
    }

    /// There is a connection to `peer` now.
    pub fn connected(&self, peer: DcId) {
        self.ping(peer);
    }

    /// The connection to `peer` has broken, or could not be made.
    pub fn disconnected(&self, peer: DcId, problem: String) {
        let mut contact = self.link(peer).contact.lock();
        if contact.problem.as_ref() != Some(&problem) {
            tracing::info!("no link to {}: {problem}", self.layout.name(peer));
        }
        (contact.problem, contact.broken) = (Some(problem), self.clock.monotonic());
        drop(contact);
        self.link_down(peer);
        self.changed.raise();
    }

    fn link_down(&self, peer: DcId) {
        if self.link(peer).up.swap(false, SeqCst) {
            if !self.stopping.is_cancelled() {
                tracing::warn!("{} is unreachable", self.layout.name(peer));
            }
            self.exchange.abandon(peer);
            self.changed.raise();
        }
    }

    /// Has the peers fetch a new report now, rather than at their next beat.
    pub fn announce_change(&self) {
        self.others().for_each(|peer| self.peers.send(peer, Lane::Control, Message::Poke));
        self.changed.raise();
    }

    /// Has the peers stop counting on this data centre, and gives their requests under way the time
    /// to finish. So one that needs it is refused as not applied, rather than left unknown.
    pub async fn leave(&self) {
        self.leaving.store(true, SeqCst);
        self.announce_change();
        let reached = self.others().filter(|&peer| self.reaches(peer));
        if let Some(furthest) = reached.map(|peer| self.round_trip(peer)).max() {
            // One and a half for the news, and two for the rounds of a linearizable request.
            sleep(4 * furthest + LEAVING_MARGIN).await;
        }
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

    /// Waits until each peer has answered or failed once. Until then a fresh data centre would refuse
    /// what it could serve, and could not know that its clock is wrong, its disks rolled back or its
    /// catalog out of date. Once a majority has answered, the others have only until `enough`.
    pub async fn first_contact(&self, enough: Instant, deadline: Instant) {
        let tried = |peer| self.reaches(peer) || self.link(peer).contact.lock().problem.is_some();
        let majority =
            || 2 * self.layout.ids().filter(|&dc| self.reaches(dc)).count() > self.links.len();
        self.wait_until(enough, || self.others().all(tried)).await;
        self.wait_until(deadline, || self.others().all(tried) || majority()).await;
    }

    /// Waits for a report that `peer` made after this call. Says whether one came.
    pub async fn refresh(&self, peer: DcId, deadline: Instant) -> bool {
        if peer == self.id {
            return true;
        }
        let since = self.clock.monotonic();
        let fresh = || self.link(peer).contact.lock().asked >= since;
        self.ping(peer);
        self.wait_until(deadline, || !self.reaches(peer) || fresh()).await;
        self.reaches(peer) && fresh()
    }
}

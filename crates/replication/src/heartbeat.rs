//! Heartbeats: how links go up and down, and how reports and wall clocks get around.
//!
//! A peer that has requests from here is pinged at every beat. The others take turns, so an idle
//! server sends as few messages in a large cluster as in a small one. A peer whose report changes
//! does not wait for its turn, but pokes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use quorate_model::{Micros, NodeId, ServerId};
use tokio::time::sleep;

use crate::message::Report;
use crate::{Clock, Incarnations, Links, Membership};

const INTERVAL: Duration = Duration::from_millis(250);
/// A link is down after this many beats without an answer. Beats are counted, rather than time,
/// so that a server that was itself frozen does not blame its peers.
const SILENT_BEATS: u32 = 8;
/// So many peers are all pinged at every beat.
const FEW_PEERS: usize = 8;
/// Among more, about this many of those that have no requests from here are.
const PINGS_A_BEAT: usize = 4;
/// For the nodes to finish what peers asked before they heard of a stop.
const LEAVING_MARGIN: Duration = Duration::from_millis(50);

pub struct Heartbeat {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    links: Arc<Links>,
    incarnations: Arc<Incarnations>,
    /// The peers are being told that this server is about to stop.
    leaving: AtomicBool,
}

/// What the beats have seen of one peer.
#[derive(Clone, Default)]
struct Pulse {
    heard: Option<Micros>,
    /// Since the first ping that it has not answered.
    silent_beats: Option<u32>,
}

impl Heartbeat {
    pub(crate) fn new(
        membership: Arc<Membership>,
        clock: Arc<Clock>,
        links: Arc<Links>,
        incarnations: Arc<Incarnations>,
    ) -> Self {
        Self { membership, clock, links, incarnations, leaving: false.into() }
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.load(SeqCst)
    }

    pub(crate) async fn beat(self: Arc<Self>) {
        let (mut pulses, mut clock_was_sound) = (Vec::new(), true);
        for beat in 0_usize.. {
            let (layout, turns) = (self.membership.layout(), self.turns());
            let known = pulses.len();
            pulses.resize(layout.servers_ever().count(), Pulse::default());
            for peer in layout.servers_ever().filter(|&peer| peer != self.membership.id()) {
                if !layout.has_server(peer) {
                    self.links.link_down(peer);
                    continue;
                }
                let has_turn = peer.index() >= known || (beat + peer.index()).is_multiple_of(turns);
                self.check_on(peer, &mut pulses[peer.index()], has_turn);
            }
            self.review_clock();
            self.links.changed.raise();

            let verdict = self.clock.check();
            match (std::mem::replace(&mut clock_was_sound, verdict.is_ok()), verdict) {
                (true, Err(why)) => tracing::error!("no writes are stamped here: {why}"),
                (false, Ok(_)) => tracing::info!("the clock is trusted again"),
                _ => {}
            }
            self.links.tasks.tick(INTERVAL).await;
        }
    }

    /// How many beats it takes to ping every idle peer.
    fn turns(&self) -> usize {
        match self.membership.others().count() {
            ..=FEW_PEERS => 1,
            peers => peers.div_ceil(PINGS_A_BEAT),
        }
    }

    fn check_on(&self, peer: ServerId, pulse: &mut Pulse, has_turn: bool) {
        let link = self.links.link(peer);
        let heard = link.contact.lock().heard;
        let is_silent = std::mem::replace(&mut pulse.heard, heard) == heard;
        pulse.silent_beats = pulse.silent_beats.filter(|_| is_silent).map(|beats| beats + 1);
        link.late.store(pulse.silent_beats.is_some(), SeqCst);
        if pulse.silent_beats.is_some_and(|beats| beats.is_multiple_of(SILENT_BEATS)) {
            self.links.link_down(peer);
            self.links.peers.reconnect(peer);
        }

        if link.in_use.swap(false, SeqCst) || has_turn || pulse.silent_beats.is_some() {
            pulse.silent_beats.get_or_insert(0);
            self.links.ping(peer);
        }
    }

    pub(crate) fn on_pong(&self, peer: ServerId, sent: Micros, report: Report) {
        let (link, now) = (self.links.link(peer), self.clock.monotonic());
        let mut contact = link.contact.lock();
        if sent < contact.asked.max(contact.broken) {
            return;
        }
        let (was_wanted, wall_before) = (contact.asked <= contact.wanted, contact.wall);
        let round_trip = now.0.saturating_sub(sent.0);
        (contact.heard, contact.asked, contact.problem) = (Some(now), sent, None);
        contact.wall = self.clock.offset_of(report.wall, sent, now);
        // Two pings under way together can be answered in either order.
        if sent > contact.checked || contact.checked == Micros::default() {
            contact.checked = now;
            for (node, index) in report.nodes.iter().zip(0..) {
                self.incarnations.observe(NodeId { server: peer, index }, node);
            }
        }

        let mut known = link.report.write();
        let before = known.take().map(|before| Report { wall: report.wall, ..before });
        let is_news =
            before.as_ref() != Some(&report) || !self.clock.agree(wall_before, contact.wall);
        *known = Some(report);
        drop(known);

        let was_up = link.up.swap(true, SeqCst);
        let earlier = if was_up { link.round_trip_us.load(SeqCst) } else { round_trip };
        link.round_trip_us.store(((3 * earlier + round_trip) / 4).max(1), SeqCst);
        drop(contact);
        if !was_up {
            tracing::info!("{} is reachable", self.membership.layout().name(peer));
        }
        // Either takes a look at every peer.
        if is_news || was_wanted || !was_up {
            self.review_clock();
            self.links.changed.raise();
        }
    }

    fn review_clock(&self) {
        let reached = self.membership.established_others().filter(|&peer| self.links.reaches(peer));
        let jumped = |peer| self.links.with_report(peer, |report| report.wall_jumped) == Some(true);
        let walls: Vec<_> =
            reached.map(|peer| (self.links.link(peer).contact.lock().wall, jumped(peer))).collect();
        let lag = INTERVAL * (self.turns() - 1) as u32;
        self.clock.review(&walls, self.membership.established_others().count() + 1, lag);
    }

    /// Has the peers stop counting on this server, and gives their requests under way the time
    /// to finish. So one that needs it is refused as not applied, rather than left unknown.
    pub async fn leave(&self) {
        self.leaving.store(true, SeqCst);
        self.links.announce_change();
        let reached = self.membership.others().filter(|&peer| self.links.reaches(peer));
        if let Some(furthest) = reached.map(|peer| self.links.round_trip(peer)).max() {
            // One and a half for the news, and two for the rounds of a linearizable request.
            sleep(4 * furthest + LEAVING_MARGIN).await;
        }
    }
}

//! Heartbeats: how links go up and down, and how reports and wall clocks get around.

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
        let mut silences = vec![(None, 0); self.membership.layout().servers().len()];
        let mut clock_was_sound = true;
        loop {
            for peer in self.membership.others() {
                let (last_heard, silent) = &mut silences[peer.index()];
                let heard = self.links.link(peer).contact.lock().heard;
                *silent =
                    if std::mem::replace(last_heard, heard) == heard { *silent + 1 } else { 0 };
                if *silent > 0 && *silent % SILENT_BEATS == 0 {
                    self.links.link_down(peer);
                    self.links.peers.reconnect(peer);
                }
                self.links.ping(peer);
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

    pub(crate) fn on_pong(&self, peer: ServerId, sent: Micros, report: Report) {
        let (link, now) = (self.links.link(peer), self.clock.monotonic());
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
                self.incarnations.observe(NodeId { server: peer, index }, node);
            }
        }
        *link.report.write() = Some(report);
        let was_up = link.up.swap(true, SeqCst);
        let earlier = if was_up { link.round_trip_us.load(SeqCst) } else { round_trip };
        link.round_trip_us.store(((3 * earlier + round_trip) / 4).max(1), SeqCst);
        drop(contact);
        if !was_up {
            tracing::info!("{} is reachable", self.membership.layout().name(peer));
        }
        self.review_clock();
        self.links.changed.raise();
    }

    fn review_clock(&self) {
        let reached = self.membership.others().filter(|&peer| self.links.reaches(peer));
        let jumped = |peer| self.links.with_report(peer, |report| report.wall_jumped) == Some(true);
        let walls: Vec<_> =
            reached.map(|peer| (self.links.link(peer).contact.lock().wall, jumped(peer))).collect();
        self.clock.review(&walls, self.membership.layout().servers().len());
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

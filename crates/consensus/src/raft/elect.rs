//! Heartbeats, elections, and handing over the lead.
//!
//! A follower gives up on its leader when their link goes down, after a silence, or when the leader
//! says that it has no majority any more. It then stands
//! for election with a pre-vote, which the others refuse while they still hear the leader. No read
//! rests on a lease, so none of these times bears on safety.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::raft::TransferLeaderRequest;
use quorate_model::{Failure, ServerId, Shard};
use quorate_storage::node::Refusal;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Heard, LEASE, Raft};
use crate::Member;
use crate::failure::stopped;
use crate::message::MemberState;

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(200);
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// With one round trip on top.
const SILENCE: Duration = Duration::from_millis(700);
/// The same for a learner, which gets fewer heartbeats.
const LEARNER_SILENCE: Duration = Duration::from_secs(3);
/// Between a member's first two campaigns, with two round trips on top. It doubles from there.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_millis(800);
/// The head start that members who could lead have on one who could not.
const UNFIT_DELAY: Duration = Duration::from_millis(500);
/// Two members hear of a server's death at different times, and that is no reason to hand over.
const OUTREACHED_PATIENCE: Duration = Duration::from_secs(1);

/// A spell without a leader.
struct Campaign {
    campaign_at: Instant,
    retry: Duration,
}

impl Member {
    /// The other member that leads, if this one hears from it.
    pub(super) fn live_leader(&self) -> Option<ServerId> {
        let Heard { ballot, first, last } = (*self.raft.heard.lock())?;
        let (leader, round_trip) = (ballot.server(), self.server.links.round_trip(ballot.server()));
        let votes = self.log().configuration().has_voter(self.server.id());
        let silent = last.elapsed() > round_trip + if votes { SILENCE } else { LEARNER_SILENCE };
        // A leader with a minority goes on sending, and would keep it from voting with the others.
        let claims = self.state_of(leader).is_some_and(|own| own.lead == Some(ballot));
        let fresh = first.elapsed() < LEASE + 2 * round_trip;
        (self.server.links.reaches(leader) && !silent && (claims || fresh)).then_some(leader)
    }

    pub(crate) fn is_following(&self) -> bool {
        self.own_lead().is_some() || (self.live_leader().is_some() && self.server.ledger.has_room())
    }

    pub(super) async fn hold_elections(
        &self,
        raft: &Raft,
        mut random: fastrand::Rng,
    ) -> Result<(), Failure> {
        let (mut changes, mut campaign) = (self.server.links.changes(), None);
        let mut outreached_since = None;
        loop {
            let is_outreached = raft.leading().is_some() && self.is_outreached();
            outreached_since = is_outreached.then(|| outreached_since.unwrap_or_else(Instant::now));
            if raft.leading().is_some() {
                campaign = None;
                raft.inner.trigger().heartbeat().await.map_err(stopped)?;
                let yields = outreached_since.is_some_and(|at| at.elapsed() >= OUTREACHED_PATIENCE);
                if (yields || !self.is_fit())
                    && let Some(successor) = self.successor()
                    && !raft.hand_over(successor).await?
                {
                    // openraft has no way to call off a handover, but a new run starts as a follower.
                    return Ok(());
                }
                self.server.tasks.tick(HEARTBEAT_INTERVAL).await;
                continue;
            }

            let configuration = raft.log.configuration();
            let votes = configuration.has_voter(self.server.id());
            if !votes
                || self.live_leader().is_some()
                || !self.is_intact()
                || !self.reaches_majority(&configuration)
            {
                campaign = None;
            } else {
                let delay = if self.is_fit() || self.successor().is_none() {
                    Duration::ZERO
                } else {
                    UNFIT_DELAY
                };
                let first = || Campaign { campaign_at: Instant::now() + delay, retry: FIRST_RETRY };
                self.campaign_if_due(raft, campaign.get_or_insert_with(first), &mut random).await?;
            }
            let tick = self.server.tasks.next_tick(if votes { WATCH_INTERVAL } else { SILENCE });
            timeout_at(tick, changes.changed()).await.ok();
        }
    }

    async fn campaign_if_due(
        &self,
        raft: &Raft,
        campaign: &mut Campaign,
        random: &mut fastrand::Rng,
    ) -> Result<(), Failure> {
        let reached = raft
            .log
            .configuration()
            .voters()
            .into_iter()
            .filter(|&peer| self.server.links.reaches(peer));
        let round_trip =
            reached.map(|peer| self.server.links.round_trip(peer)).max().unwrap_or_default();
        let pause = campaign.retry + 2 * round_trip;
        let just_voted = self.raft.voted.lock().is_some_and(|when| when.elapsed() < pause);
        if Instant::now() < campaign.campaign_at || just_voted {
            return Ok(());
        }
        campaign.campaign_at = Instant::now() + pause.mul_f64(1.0 + random.f64() / 2.0);
        campaign.retry = (2 * campaign.retry).min(LAST_RETRY);
        raft.end_lease().await?;
        raft.inner.trigger().elect(true).await.map_err(stopped)
    }

    /// The best of the other voters that could lead.
    pub(crate) fn successor(&self) -> Option<ServerId> {
        let fit = |peer| self.state_of(peer).is_some_and(|state| state.fit);
        let rank = |&peer: &ServerId| {
            let state = self.reported_state(peer).unwrap_or_default();
            (state.following, Reverse(state.unreached.len()), state.last)
        };
        let voters = self.log().configuration().voters().into_iter();
        voters.filter(|&peer| peer != self.server.id() && fit(peer)).max_by_key(rank)
    }

    /// Whether its successor could bring the log to more shards. The log takes no detour, so a shard can't
    /// be read while the leader is cut off from all its copies whose disks don't hang.
    fn is_outreached(&self) -> bool {
        let hangs = |node| self.server.replicas.node_alive(node) == Err(Refusal::Stalled);
        let cut_off_shards = |state: Arc<MemberState>| {
            let relations = self.ordered_relations(&self.server.catalog.current());
            let shards = relations.iter().flat_map(|relation| relation.placement.shards());
            let is_cut_off = |shard: &&Shard| {
                let mut copies = shard.nodes(shard.serving().all());
                !copies.any(|node| state.reaches(node.server) && !hangs(node))
            };
            shards.filter(is_cut_off).count()
        };
        let own = self.state_of(self.server.id()).filter(|own| !own.unreached.is_empty());
        let both = own.and_then(|own| Some((own, self.state_of(self.successor()?)?)));
        both.is_some_and(|(own, other)| cut_off_shards(other) < cut_off_shards(own))
    }

    /// Whether no peer would still send its requests here.
    fn successor_is_known(&self) -> bool {
        let elsewhere = |peer| {
            self.reported_state(peer)
                .and_then(|own| own.lead)
                .is_some_and(|lead| lead.server() != self.server.id())
        };
        self.server
            .membership
            .others()
            .filter(|&peer| self.server.links.reaches(peer))
            .all(elsewhere)
    }

    /// Makes sure that this member does not lead, if another can, so that its stopping costs no election.
    pub async fn leave(&self) {
        self.raft.leaving.store(true, SeqCst);
        let Some(raft) = self.running().filter(|raft| raft.leading().is_some()) else { return };
        let Some(successor) = self.successor() else { return };
        if raft.hand_over(successor).await == Ok(true) {
            // What this member had proposed is settled by the successor's first entry.
            let settled =
                || raft.log.inner.lock().proposals.is_empty() && self.successor_is_known();
            self.server.links.wait_until(Instant::now() + LEASE, settled).await;
        }
    }
}

impl Raft {
    /// Has openraft forget its leader, whose lease would otherwise refuse every vote.
    pub(super) async fn end_lease(&self) -> Result<(), Failure> {
        let vote = self.inner.server_metrics().borrow().vote;
        let leader = vote.leader_id.node_id;
        if vote.committed && leader != *self.inner.node_id() {
            // A handover to another member does just that.
            let request = TransferLeaderRequest::new(vote, leader, None);
            self.inner.handle_transfer_leader(request).await.map_err(stopped)?.map_err(stopped)?;
        }
        Ok(())
    }

    /// Says whether the member no longer leads.
    async fn hand_over(&self, successor: ServerId) -> Result<bool, Failure> {
        let mut roles = self.inner.server_metrics();
        self.inner.trigger().transfer_leader(successor.0.into()).await.map_err(stopped)?;
        let deposed = async { while self.leading().is_some() && roles.changed().await {} };
        Ok(timeout(LEASE, deposed).await.is_ok())
    }
}

//! The paper's `ForwardToOthers`: taking a round's request to the other servers.
//!
//! Rows cross to each other data centre once. One server there, the *relay*, passes them on, and each
//! node answers the asker directly. So a relay can't make a copy count. If it fails or is slow, the
//! asker sends the rows again itself, which does no harm.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_model::{CopySet, ServerId};
use quorate_storage::node::{Op, Refusal};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::round::Round;
use crate::TraceId;
use crate::message::{Lane, Message, Tag};

/// What a waiting delegate takes in memory, besides its request.
const DELEGATE_BYTES: usize = 2048;
/// How much longer than its round trip a relayed copy may take, before it is asked directly.
const RELAY_PATIENCE: Duration = Duration::from_millis(250);
/// Large requests get the time to travel at this rate too.
const SLOWEST_BYTES_PER_SECOND: f64 = 8e6;

/// Servers, each with the copies that it is asked for.
type Targets = SmallVec<[(ServerId, CopySet); 3]>;

impl Round<'_> {
    pub(super) fn forward_to_others(&mut self, part: usize, chosen: CopySet) {
        let (membership, shard) = (&self.goal.home.membership, self.parts[part].shard);
        let has_rows = matches!(self.parts[part].op, Op::Store { .. });
        let mut others = chosen - self.copies_at(part, membership.id());

        for &(dc, _) in shard.sets().flat_map(|set| set.by_dc()) {
            let there = others & shard.sets().fold(CopySet::NONE, |all, set| all | set.within(dc));
            others = others - there;
            let mut targets = self.by_server(part, there);
            targets.retain(|&mut (peer, copies)| self.admit(part, peer, copies));
            if has_rows && dc != membership.home() && targets.len() > 1 {
                self.send_through_relay(part, &targets);
            } else {
                targets.into_iter().for_each(|(peer, copies)| self.send(part, peer, copies));
            }
        }
    }

    /// Asks directly the relayed copies that have not answered and that `chosen` picks, given the
    /// relay and the copy.
    pub(super) fn resend(&mut self, part: usize, chosen: impl Fn(ServerId, usize) -> bool) {
        let (awaited, mut again) = (self.parts[part].tally.awaited, CopySet::NONE);
        for (relay, copies) in &mut self.parts[part].relayed {
            again |= (*copies & awaited).iter().filter(|&copy| chosen(*relay, copy)).collect();
            *copies = *copies - again;
        }
        for (peer, copies) in self.by_server(part, again) {
            self.send(part, peer, copies);
        }
    }

    /// Copies that the policy can do without are left to their relays, or to a hint.
    pub(super) fn resend_what_is_needed(&mut self) {
        for part in 0..self.parts.len() {
            let (requirement, counted) =
                (self.parts[part].requirement.clone(), self.parts[part].tally.took_part);
            self.resend(part, |_, copy| requirement.wants(counted, copy));
        }
    }

    fn by_server(&self, part: usize, mut copies: CopySet) -> Targets {
        let mut targets = Targets::new();
        while let Some(server) = copies.iter().next().map(|copy| self.copies(part)[copy].server) {
            let there = copies & self.copies_at(part, server);
            targets.push((server, there));
            copies = copies - there;
        }
        targets
    }

    /// Takes room on the link to a peer, or refuses its copies. Says whether they may be asked.
    fn admit(&mut self, part: usize, peer: ServerId, copies: CopySet) -> bool {
        let (links, part) = (&self.goal.home.links, &mut self.parts[part]);
        let budget = &links.link(peer).unanswered;
        if budget.has_room() && !self.admitted.contains(&peer) {
            self.admitted.push(peer);
        }

        if !links.reaches(peer) {
            part.refuse(copies, Refusal::Unreachable);
        } else if !self.admitted.contains(&peer) {
            part.refuse(copies, Refusal::Busy);
        } else {
            part.permits.push((peer, budget.overdraw(part.op.size() + DELEGATE_BYTES)));
            return true;
        }
        false
    }

    fn send(&self, part: usize, peer: ServerId, copies: CopySet) {
        let (tag, nodes, own) = (self.tag(part), self.node_bits(part, copies), &self.parts[part]);
        let (shard, op, trace_id) = (self.at(part), own.op.clone(), TraceId::current());
        let ask = Message::Ask { tag, nodes, shard, op, trace_id };
        self.goal.home.links.send(peer, Lane::Requests, ask);
    }

    fn send_through_relay(&mut self, part: usize, targets: &Targets) {
        let (links, own) = (&self.goal.home.links, &self.parts[part]);
        let (shard, op) = (self.at(part), own.op.clone());

        // One asker keeps to one relay for a shard, so that its messages share frames.
        let turn = self.goal.home.membership.id().index() + usize::from(shard.id.index);
        let in_turn = (0..targets.len()).map(|step| targets[(turn + step) % targets.len()]);
        let is_doubtful = |peer| {
            links.link(peer).late.load(Relaxed)
                || links.with_report(peer, |report| report.leaving) == Some(true)
        };
        let (relay, at_relay) =
            in_turn.min_by_key(|(peer, _)| is_doubtful(*peer)).expect("there are several targets");

        let bytes = op.size() * self.parts.len();
        let travel = Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_PER_SECOND);
        let patience = links.round_trip(relay) * 3 / 2 + RELAY_PATIENCE + travel;
        let half_the_time = self.goal.deadline.saturating_duration_since(Instant::now()) / 2;
        self.hedge = self.hedge.max(Some(Instant::now() + patience.min(half_the_time)));

        let all = targets.iter().fold(CopySet::NONE, |all, (_, copies)| all | *copies);
        self.parts[part].relayed.push((relay, all - at_relay));
        targets.iter().for_each(|(peer, _)| links.note_use(*peer));
        let bits = |&(peer, copies): &(ServerId, CopySet)| (peer, self.node_bits(part, copies));
        let (tag, targets) = (self.tag(part), targets.iter().map(bits).collect());
        let message = Message::Relay { tag, targets, shard, op, trace_id: TraceId::current() };
        links.send(relay, Lane::Requests, message);
    }

    fn tag(&self, part: usize) -> Tag {
        Tag { request: self.registration.request, part: part as u16 }
    }

    /// For copies at one server.
    fn node_bits(&self, part: usize, copies: CopySet) -> u64 {
        copies.iter().fold(0, |nodes, copy| nodes | 1 << self.copies(part)[copy].index)
    }
}

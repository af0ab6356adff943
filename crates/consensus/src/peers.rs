//! What a member knows of the others, and how it asks them.
//!
//! The leader is known from the servers' heartbeats, not from Raft, and questions go round a
//! broken link through a third server. So a home serves even while its own Raft is down, or cut
//! off from the leader.

use quorate_replication::ByServer;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use quorate_model::{Failure, Micros, Reason, ServerId, limits};
use quorate_replication::message::Lane;
use quorate_storage::{decode, encode};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout_at};

use crate::configuration::Configuration;
use crate::failure::garbled;
use crate::message::{MemberState, Question, SPREAD_PATIENCE};
use crate::room::is_any_full;
use crate::step::Ballot;
use crate::{Member, watch};

/// Bounds how late peers hear of what no event announces, such as a clock going wrong.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// A repeated question is answered this late, so that the answer to the first arrives before it.
const REPEAT_DELAY: Duration = Duration::from_secs(10);

pub(crate) struct State {
    pub view: watch::Sender<View>,
    asked: ByServer<AtomicU64>,
    /// By the asker's session.
    seen: Mutex<BTreeMap<u64, Window>>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct View {
    /// By server, for those that are reached, this one too. Votes and indexes are left out.
    states: Vec<Option<Arc<MemberState>>>,
    pub lead: Option<Ballot>,
    /// The newest that any of them has.
    configuration: Arc<Configuration>,
    pub some_peer_is_full: bool,
}

/// By server: its state as it was last reported, and as it is in the view.
type Decoded = BTreeMap<ServerId, (Bytes, Option<Arc<MemberState>>)>;

/// Leaves out what changes with every entry.
fn steady(state: MemberState) -> Arc<MemberState> {
    let (voted, last, applied) = Default::default();
    Arc::new(MemberState { voted, last, applied, ..state })
}

impl State {
    pub fn new(configuration: Arc<Configuration>) -> Self {
        Self {
            view: watch::Sender::new(View { configuration, ..View::default() }),
            asked: ByServer::default(),
            seen: Mutex::default(),
        }
    }
}

/// The latest numbers that have come. Any before them count as having come.
#[derive(Default)]
struct Window {
    greatest: u64,
    /// Bit `n` stands for `greatest - n`.
    bits: u128,
}

impl Window {
    /// Says whether the number is new.
    fn insert(&mut self, number: u64) -> bool {
        let shift = |by: u64| u32::try_from(by).unwrap_or(u32::MAX);
        if number > self.greatest {
            self.bits = self.bits.unbounded_shl(shift(number - self.greatest));
            self.greatest = number;
        }
        let bit = 1_u128.unbounded_shl(shift(self.greatest - number));
        let new = bit & !self.bits != 0;
        self.bits |= bit;
        new
    }
}

impl Member {
    pub(crate) fn state(&self) -> MemberState {
        let (links, log) = (&self.server.links, self.log());
        let (reached, unreached): (Vec<_>, _) =
            self.server.membership.others().partition(|&peer| links.reaches(peer));
        let claim = |peer| self.state_of(peer)?.lead.filter(|lead| lead.server() == peer);
        let (voted, last) = log.memory();
        MemberState {
            session: self.options.seed,
            lead: reached.into_iter().filter_map(claim).chain(self.own_lead()).max(),
            unreached,
            configuration: log.configuration(),
            intact: self.is_intact(),
            fit: self.is_fit(),
            following: self.is_following(),
            voted,
            last,
            applied: log.applied().0,
            pinned: self.pinned_nodes(),
            history_until: self.lease.until(),
        }
    }

    /// As of the last review. `None` if the server is not reached.
    pub(crate) fn state_of(&self, server: ServerId) -> Option<Arc<MemberState>> {
        self.peers.view.borrow().states.get(server.index()).cloned().flatten()
    }

    /// From the peer's latest report, however old.
    pub(crate) fn reported_state(&self, peer: ServerId) -> Option<MemberState> {
        self.server.links.with_report(peer, |report| decode(&report.consensus).ok()).flatten()
    }

    pub(crate) fn lead(&self) -> Option<Ballot> {
        self.peers.view.borrow().lead
    }

    /// The newest that is known here. This member's own log may be behind it.
    pub(crate) fn configuration(&self) -> Arc<Configuration> {
        Arc::clone(&self.peers.view.borrow().configuration)
    }

    pub(crate) fn reaches_majority(&self, of: &Configuration) -> bool {
        of.has_majority(|voter| self.server.links.reaches(voter))
    }

    pub(crate) async fn follow_peers(self: Arc<Self>) {
        let (mut changes, mut decoded) = (self.server.links.changes(), Decoded::new());
        loop {
            self.review_peers(&mut decoded);
            timeout_at(self.server.tasks.next_tick(REVIEW_INTERVAL), changes.changed()).await.ok();
        }
    }

    fn review_peers(&self, decoded: &mut Decoded) {
        let (links, own) = (&self.server.links, self.server.id());
        let (before, mut some_peer_is_full) = (self.state_of(own), false);
        let mut reported = |peer| {
            let (bytes, state) = decoded.entry(peer).or_default();
            links.with_report(peer, |report| {
                some_peer_is_full |= is_any_full(report.ledger_full, &report.nodes);
                if *bytes != report.consensus {
                    *bytes = report.consensus.clone();
                    *state = decode(bytes).ok().map(steady);
                }
            });
            state.clone().filter(|_| links.reaches(peer))
        };
        let servers = self.server.layout().servers_ever();
        let states =
            servers.map(|id| if id == own { before.clone() } else { reported(id) }).collect();
        let mut view = View { states, some_peer_is_full, ..self.peers.view.borrow().clone() };
        self.peers.view.set(view.clone());

        // This member's own state rests on those just published.
        let state = steady(self.state());
        view.states[own.index()] = Some(Arc::clone(&state));
        let leads = view.states.iter().flatten().filter_map(|state| state.lead);
        view.lead = leads.filter(|lead| !links.reaches(lead.server())).chain(state.lead).max();
        let configurations = view.states.iter().flatten().map(|state| &state.configuration);
        let newest = configurations.max_by_key(|own| own.rank()).unwrap_or(&state.configuration);
        view.configuration = Arc::clone(newest);

        // That a learner's link has changed can wait for the heartbeats, or all would tell all.
        let urgent = |state: &MemberState| {
            let mut state = state.clone();
            state.history_until = Micros::default();
            state.unreached.retain(|&server| view.configuration.has_voter(server));
            state
        };
        let is_news = before.as_deref().map(urgent) != Some(urgent(&state));
        self.peers.view.set(view);
        if is_news {
            links.announce_change();
        }
    }

    /// The peer to which a question for `to` goes first.
    pub(crate) fn next_hop(&self, to: ServerId) -> Option<ServerId> {
        if self.server.links.reaches(to) {
            return Some(to);
        }
        let relays = |&peer: &ServerId| self.state_of(peer).is_some_and(|own| own.reaches(to));
        self.server
            .membership
            .others()
            .filter(relays)
            .min_by_key(|&peer| self.server.links.round_trip(peer))
    }

    /// Asks another server, through a third if need be. A failure of [`Question::Submit`] is
    /// "not applied" only if the question was never acted on and never will be.
    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        to: ServerId,
        lane: Lane,
        question: &Question,
        patience: Duration,
    ) -> Result<T, Failure> {
        let (once, question) = (matches!(question, Question::Submit(_)), encode(question));
        let answer = match self.next_hop(to).filter(|&hop| hop != to) {
            None => self.send(to, lane, question, once, patience).await?,
            Some(relay) => {
                let patience_ms = patience.as_millis() as u64;
                let question = encode(&Question::Relay { to, question, once, patience_ms });
                self.send(relay, lane, question, true, patience).await?
            }
        };
        decode(&answer).map_err(|_| garbled())
    }

    async fn send(
        &self,
        peer: ServerId,
        lane: Lane,
        question: Bytes,
        once: bool,
        patience: Duration,
    ) -> Result<Bytes, Failure> {
        let Some(state) = self.state_of(peer) else {
            let (name, why) = (self.server.layout().name(peer), self.server.links.problem(peer));
            return Err(Failure::new(Reason::NoMajority, format!("{name} is unreachable ({why})")));
        };
        let question = if once {
            encode(&Question::Once {
                to_session: state.session,
                from_session: self.options.seed,
                number: self.peers.asked[peer].fetch_add(1, Relaxed),
                question,
            })
        } else {
            question
        };
        self.server.links.call_consensus(peer, lane, question, patience).await.map_err(
            |mut failure| {
                // A peer that is starting can't know what it did with the same question before.
                let doubt = failure.reason == Reason::NotReady;
                if doubt || failure.reason == Reason::TooFewCopies {
                    failure.reason = Reason::NoMajority;
                }
                if doubt { failure.unknown() } else { failure }
            },
        )
    }

    pub(crate) fn answer_peer(
        self: Arc<Self>,
        from: ServerId,
        question: &[u8],
    ) -> BoxFuture<'static, Result<Bytes, Failure>> {
        match decode(question) {
            Err(_) => Box::pin(async { Err(garbled()) }),
            Ok(Question::Raft(question)) => self.answer_raft(from, question),
            Ok(Question::Nodes(question)) => {
                Box::pin(async move { Ok(encode(&self.answer_for_nodes(question, true).await)) })
            }
            Ok(Question::Submit(works)) => {
                Box::pin(async move { Ok(encode(&self.accept_forwarded(works).await)) })
            }
            Ok(Question::History(position)) => {
                Box::pin(async move { Ok(encode(&self.log().entries_after(position))) })
            }
            Ok(Question::Lease(until)) => Box::pin(async move {
                self.accept_lease(until).await;
                Ok(encode(&()))
            }),
            Ok(Question::Spread(version)) => Box::pin(async move {
                self.server.catalog.spread(version, Instant::now() + SPREAD_PATIENCE).await;
                Ok(encode(&()))
            }),
            Ok(Question::Relay { to, question, once, patience_ms }) => Box::pin(async move {
                if !self.server.layout().has_server(to) || to == self.server.id() {
                    return Err(garbled());
                }
                let patience = Duration::from_millis(patience_ms).min(limits::LONGEST_DEADLINE);
                self.send(to, Lane::Requests, question, once, patience).await
            }),
            Ok(Question::Once { to_session, from_session, number, question }) => {
                let restarted = to_session != self.options.seed;
                if !restarted
                    && self.peers.seen.lock().entry(from_session).or_default().insert(number)
                {
                    return self.answer_peer(from, &question);
                }
                Box::pin(async move {
                    if !restarted {
                        sleep(REPEAT_DELAY).await;
                    }
                    Err(Failure::new(Reason::NoMajority, "the leader's answer was lost").unknown())
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Window;

    #[test]
    fn a_number_is_new_only_once_in_any_order() {
        let mut window = Window::default();
        let news = [0, 2, 1, 2, 0, 129, 2, 3, 1, 1000, 129, 900].map(|n| window.insert(n));
        let expected = [1, 1, 1, 0, 0, 1, 0, 1, 0, 1, 0, 1].map(|new| new == 1);
        assert_eq!(news, expected);
    }
}

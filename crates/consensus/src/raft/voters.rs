//! Keeping the voters alive and spread out. The leader gives a silent one's place to a learner, and
//! keeps Raft's members in step with the layout.
//!
//! One vote moves at a time, through a joint configuration, which any later leader brings to an end.
//! The old voters must agree to it, so a leader that is cut off can replace nobody.

use openraft::{ChangeMembers, EmptyNode};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_model::voters::{self, Voters};
use quorate_model::{Failure, ServerId, Standing};
use tokio::time::Instant;

use super::Raft;
use crate::Member;
use crate::step::{EntryId, Members};

const INTERVAL: Duration = Duration::from_millis(250);
/// A learner must have been ready for this part of the time that a voter may be silent.
const PROBATION_DIVISOR: u32 = 4;

pub(crate) enum Regrouping {
    Voters(Voters),
    AddLearners(BTreeSet<ServerId>),
    RemoveLearners(BTreeSet<ServerId>),
}

/// A change of members, with what it was worked out from. It is void once either has changed: a server
/// that has been given up meanwhile would otherwise get a vote, and never use it.
pub(super) struct Wish {
    regrouping: Regrouping,
    configuration_since: EntryId,
    layout_epoch: u64,
}

/// Since when each of some servers has been among them.
#[derive(Default)]
struct Spells(BTreeMap<ServerId, Instant>);

impl Spells {
    /// Gives those that have been among the servers for `long`.
    fn update(&mut self, servers: impl Iterator<Item = ServerId>, long: Duration) -> Voters {
        let since = |server| (server, self.0.get(&server).copied().unwrap_or_else(Instant::now));
        self.0 = servers.map(since).collect();
        self.0.iter().filter(|(_, since)| since.elapsed() >= long).map(|(id, _)| *id).collect()
    }
}

impl Member {
    /// Never returns.
    pub(super) async fn watch_voters(&self, raft: &Raft) -> Result<(), Failure> {
        let patience = self.options.voter_patience;
        let (mut silences, mut probations) = (Spells::default(), Spells::default());
        loop {
            let committed = raft.log.applied_index();
            self.server.tasks.tick(INTERVAL).await;
            if self.own_lead().is_none() {
                (silences, probations) = Default::default();
                self.raft.regrouping.lock().take();
                continue;
            }

            let (layout, configuration) = (self.server.layout(), raft.log.configuration());
            let voters = configuration.voters();
            let is_fit = |server| self.state_of(server).is_some_and(|state| state.fit);
            // One that is leaving is not fit to lead, but it still votes.
            let is_draining =
                |id| layout.standing(id) == Standing::Leaving && self.state_of(id).is_some();
            let silent = voters.iter().copied().filter(|&id| !is_fit(id) && !is_draining(id));
            let silent = silences.update(silent, patience);
            let ready = raft.followers_past(committed).into_iter().filter(|&id| is_fit(id));
            let ready = probations.update(ready, patience / PROBATION_DIVISOR);

            let (members, servers) = (raft.members(), layout.servers().collect::<BTreeSet<_>>());
            let (new, gone) = (&servers - &members, &(&members - &servers) - &voters);
            let regrouping = match voters::next(layout, &voters, self.server.id(), &silent, &ready)
            {
                Some(voters) => Some(Regrouping::Voters(voters)),
                None if !new.is_empty() => Some(Regrouping::AddLearners(new)),
                None => (!gone.is_empty()).then_some(Regrouping::RemoveLearners(gone)),
            };
            let (configuration_since, layout_epoch) = (configuration.since, layout.epoch);
            *self.raft.regrouping.lock() =
                regrouping.map(|regrouping| Wish { regrouping, configuration_since, layout_epoch });
            if self.wants_other_members() {
                self.progress.raise();
            }
        }
    }

    pub(crate) fn wants_other_members(&self) -> bool {
        self.raft.regrouping.lock().is_some()
    }

    pub(crate) fn take_regrouping(&self, raft: &Raft) -> Option<Regrouping> {
        let (configuration, wanted) =
            (raft.log.configuration(), self.raft.regrouping.lock().take());
        if configuration.is_joint() {
            // A leader must stay a voter, so it takes back a change that would remove it.
            return configuration.set_with(self.server.id()).map(Regrouping::Voters);
        }
        let holds = |wish: &Wish| {
            wish.configuration_since == configuration.since
                && wish.layout_epoch == self.server.layout().epoch
        };
        wanted.filter(holds).map(|wish| wish.regrouping)
    }

    pub(crate) async fn regroup(&self, raft: &Raft, regrouping: Regrouping) {
        let ids = |servers: &BTreeSet<ServerId>| Members::ids(servers.iter().copied());
        let change = match &regrouping {
            Regrouping::Voters(voters) => ChangeMembers::ReplaceAllVoters(ids(voters)),
            Regrouping::AddLearners(new) => {
                ChangeMembers::AddNodes(ids(new).into_iter().map(|id| (id, EmptyNode {})).collect())
            }
            Regrouping::RemoveLearners(gone) => ChangeMembers::RemoveNodes(ids(gone)),
        };
        match (raft.inner.change_membership(change, true).await, regrouping) {
            (Ok(_), Regrouping::Voters(voters)) => {
                let names: Vec<&str> =
                    voters.iter().map(|&id| self.server.layout().name(id)).collect();
                tracing::info!("the voters are now {}", names.join(", "));
            }
            (Ok(_), _) => {}
            (Err(why), _) => tracing::debug!("Raft's members could not be changed: {why}"),
        }
    }

    /// Refuses to give up a server that Raft can't go on without.
    pub fn check_expendable(&self, name: &str) -> Result<(), Failure> {
        let Ok(server) = self.server.layout().find_server(name) else { return Ok(()) };
        let remains = |voter| voter != server && self.server.links.reaches(voter);
        if server != self.leader().unwrap_or(self.server.id())
            && self.log().configuration().has_majority(remains)
        {
            return Ok(());
        }
        Err(Failure::bad_input(format!(
            "{name} is running, and the cluster relies on it to vote; leave out --lost to drain it"
        )))
    }
}

impl Raft {
    /// The voters and the learners.
    fn members(&self) -> BTreeSet<ServerId> {
        let members = self.inner.metrics().borrow().membership_config.clone();
        members.nodes().map(|(&id, _)| ServerId(id as u16)).collect()
    }

    /// The members that have the leader's log up to an index.
    fn followers_past(&self, index: u64) -> Vec<ServerId> {
        let metrics = self.inner.metrics();
        let metrics = metrics.borrow();
        let matched = metrics.replication.iter().flatten();
        let past = matched.filter(|(_, last)| last.is_some_and(|last| last.index >= index));
        past.map(|(&id, _)| ServerId(id as u16)).collect()
    }
}

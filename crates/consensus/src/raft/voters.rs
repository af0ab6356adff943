//! Keeping the voters alive and spread out. The leader gives a silent one's place to a learner.
//!
//! One vote moves at a time, through a joint configuration, which any later leader brings to an end.
//! The old voters must agree to it, so a leader that is cut off can replace nobody.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_model::voters::{Voters, next_swap};
use quorate_model::{Failure, ServerId};
use tokio::time::Instant;

use super::Raft;
use crate::Member;
use crate::step::Members;

const INTERVAL: Duration = Duration::from_millis(250);
/// A learner must have been ready for this part of the time that a voter may be silent.
const PROBATION_DIVISOR: u32 = 4;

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
        let (layout, patience) = (self.server.layout(), self.options.voter_patience);
        let (mut silences, mut probations) = (Spells::default(), Spells::default());
        loop {
            let committed = raft.log.applied_index();
            self.server.tasks.tick(INTERVAL).await;
            if self.own_lead().is_none() {
                (silences, probations) = Default::default();
                self.raft.swap.lock().take();
                continue;
            }

            let voters = raft.log.configuration().voters();
            let is_fit = |server| self.state_of(server).is_some_and(|state| state.fit);
            let silent =
                silences.update(voters.iter().copied().filter(|&id| !is_fit(id)), patience);
            let ready = raft.followers_past(committed).into_iter().filter(|&id| is_fit(id));
            let ready = probations.update(ready, patience / PROBATION_DIVISOR);

            let swap = next_swap(layout, &voters, self.server.id(), &silent, &ready);
            *self.raft.swap.lock() = swap;
            if swap.is_some() {
                self.progress.raise();
            }
        }
    }

    pub(crate) fn wants_other_voters(&self) -> bool {
        self.raft.swap.lock().is_some()
    }

    pub(crate) fn take_wanted_voters(&self, raft: &Raft) -> Option<Voters> {
        let (configuration, swap) = (raft.log.configuration(), self.raft.swap.lock().take());
        let mut voters = configuration.voters();
        if configuration.is_joint() {
            // A leader must stay a voter, so it takes back a change that would remove it.
            return configuration.set_with(self.server.id());
        }
        let (leaver, joiner) = swap?;
        (voters.remove(&leaver) && voters.insert(joiner)).then_some(voters)
    }

    pub(crate) async fn change_voters(&self, raft: &Raft, voters: Voters) {
        let names: Vec<&str> = voters.iter().map(|&id| self.server.layout().name(id)).collect();
        match raft.inner.change_membership(Members::ids(voters.into_iter()), true).await {
            Ok(_) => tracing::info!("the voters are now {}", names.join(", ")),
            Err(why) => tracing::debug!("the voters could not be changed: {why}"),
        }
    }
}

impl Raft {
    /// The members that have the leader's log up to an index.
    fn followers_past(&self, index: u64) -> Vec<ServerId> {
        let metrics = self.inner.metrics();
        let metrics = metrics.borrow();
        let matched = metrics.replication.iter().flatten();
        let past = matched.filter(|(_, last)| last.is_some_and(|last| last.index >= index));
        past.map(|(&id, _)| ServerId(id as u16)).collect()
    }
}

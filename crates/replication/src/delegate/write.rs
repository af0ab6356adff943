//! A write, from its stamp to its last hint.

use smallvec::SmallVec;
use std::sync::Arc;
use std::time::Duration;

use quorate_model::{
    Entry, Failure, Guarantee, Key, Micros, Mutation, Policy, Reason, Relation, Shard, Timestamp,
    Trace,
};
use quorate_storage::node::{Op, Purpose, Refusal};

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Delegates;
use super::read::KEY_PATIENCE;
use super::round::{Goal, Part, Round};
use super::{Write, Written};
use crate::TraceId;
use crate::replicas::Access;

/// How long the copies that the policy did not need have to answer, before they get a hint.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(5);

impl Delegates {
    /// Spawns a delegate for a write. Dropping the future does not stop it.
    pub async fn write(self: &Arc<Self>, write: Write) -> Result<Written, Failure> {
        let (sender, receiver) = oneshot::channel();
        self.start_write(write, TraceId::current(), |result| drop(sender.send(result)));
        receiver.await.unwrap_or_else(|_| {
            Err(Failure::new(Reason::Internal, "the write's delegate is gone").unknown())
        })
    }

    /// The delegate of a write. It calls `respond` as soon as the policy is decided, and goes on until
    /// every copy has the write or a hint. So it needs a task of its own, which nothing cancels.
    pub async fn delegate_write(
        &self,
        write: Write,
        respond: impl FnOnce(Result<Written, Failure>),
    ) {
        let Write { mut relation, mut mutations, policy, after, deadline, trace } = write;
        if let Err(failure) = relation
            .check_override(policy.as_ref())
            .and_then(|()| Mutation::sort_distinct(&relation, &mut mutations))
        {
            return respond(Err(failure));
        }
        let policy = policy.unwrap_or_else(|| relation.write.clone());
        let (stamp, now) = loop {
            let goal =
                Goal { home: self, relation: &relation, policy: &policy, writing: true, deadline };
            match prepare(goal, &mutations, after).await.map_err(|why| goal.moved().ok_or(why)) {
                Ok(stamped) => break stamped,
                Err(Ok(moved)) => relation = moved,
                Err(Err(failure)) => return respond(Err(failure)),
            }
        };
        let entries = mutations.into_iter().map(|mutation| mutation.stamp(stamp, now)).collect();
        let respond = |verdict: Verdict| respond(verdict.map(|trace| Written { stamp, trace }));
        self.replicate(relation, &policy, &entries, (deadline, trace), respond).await;
    }

    /// From here on some copy may have the rows, so no failure can say "not applied". If their shards
    /// move meanwhile, it starts its tally afresh and they keep their stamps.
    pub(super) async fn replicate(
        &self,
        mut relation: Arc<Relation>,
        policy: &Policy,
        entries: &Arc<[Entry]>,
        (deadline, trace): (Instant, bool),
        respond: impl FnOnce(Verdict),
    ) {
        loop {
            let goal = Goal { home: self, relation: &relation, policy, writing: true, deadline };
            let mut round = match stores(goal, entries) {
                Ok(parts) => Round::new(goal, parts, trace),
                Err(failure) => return respond(Err(failure.unknown())),
            };
            round.ask_all();
            let result = round.collect().await.map_err(Failure::unknown);
            let Some(moved) = result.is_err().then(|| goal.moved()).flatten() else {
                respond(result.map(|()| round.take_trace()));
                return hint_stragglers(&mut round).await;
            };
            drop(round);
            relation = moved;
        }
    }
}

/// With the trace, if one was asked for.
pub(super) type Verdict = Result<Option<Box<Trace>>, Failure>;

fn stores<'a>(goal: Goal<'a>, entries: &Arc<[Entry]>) -> Result<Vec<Part<'a>>, Failure> {
    let store =
        |shard, entries| Part::new(goal, shard, Op::Store { entries, purpose: Purpose::Write });
    let mut shards = entries.iter().map(|entry| goal.relation.shard_with(&entry.key));
    match shards.next().filter(|first| shards.all(|other| other.index == first.index)) {
        Some(only) => Ok(vec![store(only, Arc::clone(entries))?]),
        None => {
            let groups = goal.relation.by_shard(entries.to_vec(), |entry| &entry.key);
            groups.into_iter().map(|(shard, entries)| store(shard, entries.into())).collect()
        }
    }
}

/// Goes on after the response, until every copy has the write or a hint.
async fn hint_stragglers(round: &mut Round<'_>) {
    round.collect_the_rest(Instant::now() + STRAGGLER_PATIENCE).await;
    let Goal { home, relation, .. } = round.goal;
    for part in &round.parts {
        let Op::Store { entries, .. } = &part.op else { continue };
        for &(copy, why) in &part.refusals {
            if !matches!(why, Refusal::StoredWhileRebuilding | Refusal::Fenced(_)) {
                home.hints.keep(part.shard.copies()[copy], relation.at(part.shard).id, entries);
            }
        }
    }
}

impl Goal<'_> {
    /// Call it after every wait: a link that filled or broke during one would make the outcome unknown.
    pub(super) fn check_sendable<'a>(
        &self,
        mut shards: impl Iterator<Item = (&'a Shard, Access)>,
    ) -> Result<(), Failure> {
        if Instant::now() >= self.deadline {
            return Err(Failure::new(
                Reason::Timeout,
                "the deadline passed before the write was sent",
            ));
        }
        shards.try_for_each(|(shard, access)| self.check_alive(shard, access).map(drop))
    }
}

/// Everything that can refuse a write while it is still certain that nothing has stored it.
async fn prepare(
    goal: Goal<'_>,
    mutations: &[Mutation],
    mut after: Timestamp,
) -> Result<(Timestamp, Micros), Failure> {
    let groups = goal.relation.by_shard(mutations.iter().collect(), |mutation| &mutation.key);
    let access = |rows: &[&Mutation]| Access::of(rows.iter().map(|row| row.is_delete()));
    let shards = || groups.iter().map(|(shard, rows)| (*shard, access(rows)));
    if groups.is_empty() {
        goal.check_policy()?;
    }
    if goal.relation.guarantee == Guarantee::Linearizable {
        shards().try_for_each(|(shard, access)| goal.check_alive(shard, access).map(drop))?;
        let keys = groups
            .iter()
            .map(|(shard, rows)| (*shard, rows.iter().map(|row| row.key.clone()).collect()));
        after = after.max(Box::pin(greatest_stamp(goal, keys.collect())).await?);
    }

    let stamped = goal.home.clock.stamp(after, goal.deadline).await?;
    goal.check_sendable(shards())?;
    Ok(stamped)
}

/// The first step of a linearizable write: whatever has been acknowledged is at or below this.
pub(super) async fn greatest_stamp<'a>(
    goal: Goal<'a>,
    keys: Vec<(&'a Shard, SmallVec<[Key; 1]>)>,
) -> Result<Timestamp, Failure> {
    let goal = Goal { policy: &goal.relation.read, writing: false, ..goal };
    let parts = keys.into_iter().map(|(shard, keys)| Part::new(goal, shard, Op::Greatest { keys }));
    let mut round = Round::new(goal, parts.collect::<Result<_, _>>()?, false);
    round.ask_nearest(KEY_PATIENCE)?;
    round.collect().await?;
    Ok(round.greatest)
}

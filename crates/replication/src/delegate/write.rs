//! A write, from its stamp to its last hint.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::{Entry, Failure, Guarantee, Mutation, Reason, Relation, ShardId, Timestamp};
use quorate_storage::node::{Op, Purpose, Refusal};
use smallvec::{SmallVec, smallvec};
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

type ByShard<T> = SmallVec<[(ShardId, Vec<T>); 1]>;

/// Groups items by the shard of their key, each group in the order given.
pub(super) fn by_shard<T>(
    relation: &Relation,
    items: Vec<T>,
    key: impl Fn(&T) -> &[u8],
) -> ByShard<T> {
    if let [only] = &items[..] {
        return smallvec![(relation.shard_of(key(only)), items)];
    }
    let mut groups: ByShard<T> = relation.shards().map(|shard| (shard, Vec::new())).collect();
    for item in items {
        groups[usize::from(relation.shard_of(key(&item)).index)].1.push(item);
    }
    groups.retain(|(_, items)| !items.is_empty());
    groups
}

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
        let Write { relation, mutations, policy, after, deadline, trace } = write;
        let allowed = relation.check_override(policy.as_ref());
        let policy = policy.as_ref().unwrap_or(&relation.write);
        let requirement = match allowed.and_then(|()| {
            relation.requirement(policy, self.membership.layout(), self.membership.home())
        }) {
            Ok(requirement) => requirement,
            Err(failure) => return respond(Err(failure)),
        };
        let goal =
            Goal { home: self, relation: &relation, policy, requirement: &requirement, deadline };
        match prepare(goal, mutations, after).await {
            Ok((stamp, parts)) => replicate(goal, stamp, parts, trace, respond).await,
            Err(failure) => respond(Err(failure)),
        }
    }
}

pub(super) fn store(shard: ShardId, entries: Arc<[Entry]>) -> Part {
    Part::new(shard, Op::Store { entries, purpose: Purpose::Write })
}

/// From here on some copy may have the write, so no failure can say "not applied".
pub(super) async fn replicate(
    goal: Goal<'_>,
    stamp: Timestamp,
    parts: Vec<Part>,
    trace: bool,
    respond: impl FnOnce(Result<Written, Failure>),
) {
    let mut round = Round::new(goal, parts, trace);
    round.ask_all();
    let result = round.collect().await.map_err(Failure::unknown);
    respond(result.map(|()| Written { stamp, trace: round.take_trace() }));
    hint_stragglers(&mut round).await;
}

/// Goes on after the response, until every copy has the write or a hint.
pub(super) async fn hint_stragglers(round: &mut Round<'_>) {
    round.collect_the_rest(Instant::now() + STRAGGLER_PATIENCE).await;
    let Goal { home, relation, .. } = round.goal;
    for part in &round.parts {
        let Op::Store { entries, .. } = &part.op else { continue };
        for &(copy, why) in &part.refusals {
            if !matches!(why, Refusal::StoredWhileRebuilding | Refusal::Fenced(_)) {
                home.hints.keep(
                    relation.placement.copies(part.shard.index)[copy],
                    part.shard,
                    entries,
                );
            }
        }
    }
}

impl Goal<'_> {
    /// Call it after every wait: a link that filled or broke during one would make the outcome unknown.
    pub(super) fn check_sendable(
        &self,
        mut shards: impl Iterator<Item = (ShardId, Access)>,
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
    mut mutations: Vec<Mutation>,
    mut after: Timestamp,
) -> Result<(Timestamp, Vec<Part>), Failure> {
    Mutation::sort_distinct(goal.relation, &mut mutations)?;
    let groups = by_shard(goal.relation, mutations, |mutation| &mutation.key);
    let access = |rows: &[Mutation]| Access::of(rows.iter().map(Mutation::is_delete));
    let shards = || groups.iter().map(|(shard, rows)| (*shard, access(rows)));
    if goal.relation.guarantee == Guarantee::Linearizable {
        shards().try_for_each(|(shard, access)| goal.check_alive(shard, access).map(drop))?;
        let parts = groups.iter().map(|(shard, rows)| {
            Part::new(
                *shard,
                Op::Greatest { keys: rows.iter().map(|row| row.key.clone()).collect() },
            )
        });
        after = after.max(Box::pin(greatest_stamp(goal, parts.collect())).await?);
    }
    let (stamp, now) = goal.home.clock.stamp(after, goal.deadline).await?;
    goal.check_sendable(shards())?;
    let parts = groups.into_iter().map(|(shard, mutations)| {
        store(shard, mutations.into_iter().map(|mutation| mutation.stamp(stamp, now)).collect())
    });
    Ok((stamp, parts.collect()))
}

/// The first step of a linearizable write: whatever has been acknowledged is at or below this.
pub(super) async fn greatest_stamp(goal: Goal<'_>, parts: Vec<Part>) -> Result<Timestamp, Failure> {
    let policy = &goal.relation.read;
    let requirement = goal.relation.requirement(
        policy,
        goal.home.membership.layout(),
        goal.home.membership.home(),
    )?;
    let mut round = Round::new(Goal { policy, requirement: &requirement, ..goal }, parts, false);
    round.ask_nearest(None, KEY_PATIENCE)?;
    round.collect().await?;
    Ok(round.greatest)
}

//! What a watch asks of the delegates: which copies it needs, and a write-back.

use quorate_model::{Entry, Failure, Guarantee, Policy, Relation, Requirement, Shard, limits};
use tokio::time::Instant;

use super::Delegates;
use super::read::write_back;
use super::round::Goal;

impl Delegates {
    fn watch_goal<'a>(
        &'a self,
        relation: &'a Relation,
        policy: Option<&'a Policy>,
        writing: bool,
    ) -> Goal<'a> {
        let own = match relation.guarantee {
            Guarantee::Linearizable if writing => &relation.write,
            _ => &relation.read,
        };
        let deadline = Instant::now() + limits::DEFAULT_DEADLINE;
        Goal { home: self, relation, policy: policy.unwrap_or(own), writing, deadline }
    }

    /// The copies that a watch must follow, and those that must hold a record before it is an event.
    pub(crate) fn watch_requirements(
        &self,
        relation: &Relation,
        shard: &Shard,
        policy: Option<&Policy>,
    ) -> Result<[Requirement; 2], Failure> {
        let of = |writing| self.watch_goal(relation, policy, writing).requirement(shard);
        Ok([of(false)?, of(true)?])
    }

    /// Brings records to as many copies as a watch needs them at.
    pub(crate) async fn settle(
        &self,
        relation: &Relation,
        policy: Option<&Policy>,
        entries: &[Entry],
    ) -> Result<(), Failure> {
        let mut moved = None;
        loop {
            let relation = moved.as_deref().unwrap_or(relation);
            let goal = self.watch_goal(relation, policy, true);
            let rows =
                relation.by_shard(entries.to_vec(), |entry| &entry.key).into_iter().collect();
            let Err(why) = write_back(goal, rows).await else { return Ok(()) };
            moved = Some(goal.moved().ok_or(why)?);
        }
    }
}

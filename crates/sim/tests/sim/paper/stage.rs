//! The production code, under a schedule that a script dictates.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use quorate_model::{
    DcId, Lifetime, Mutation, NodeId, Policy, Query, Relation, Selector, Timestamp, Value,
};
use quorate_replication::{Read, Write};
use quorate_sim::dice::Dice;
use quorate_sim::paper::{Answer, Move, Request};
use quorate_sim::world::{World, key, row};
use quorate_storage::node::{self, Op, Purpose};
use tokio::time::{Instant, sleep};

use super::{Run, Setup};

const DEADLINE: Duration = Duration::from_secs(1);

/// Whether it is a client's write on its way into a copy.
pub fn is_update(request: &node::Request) -> bool {
    matches!(request, node::Request::Shard(_, Op::Store { purpose: Purpose::Write, .. }, _))
}

/// Whether it asks a copy for rows.
pub fn is_look_up(request: &node::Request) -> bool {
    matches!(request, node::Request::Shard(_, Op::Get { .. }, _))
}

/// Lets every message arrive and every node act, unless it is held.
pub async fn settle() {
    sleep(Duration::from_millis(10)).await;
}

pub struct Stage {
    pub world: Arc<World>,
    relation: Arc<Relation>,
    pub run: RefCell<Run>,
}

impl Stage {
    pub async fn start(setup: &Setup) -> Self {
        let world = World::start(setup.0.clone(), Dice::new(0)).await;
        Self { world, relation: Arc::clone(setup.relation()), run: RefCell::default() }
    }

    /// From now on, what matches waits at its node. What was held and no longer matches goes on.
    pub fn hold(&self, rule: impl Fn(NodeId, &node::Request) -> bool + Clone + Send + 'static) {
        self.world.gate.hold(rule.clone());
        self.world.gate.release(|node, request| !rule(node, request));
    }

    /// An agent's request, at the relation's own policy. It has no answer if it times out.
    pub async fn ask(&self, agent: u64, home: DcId, request: Request) -> Option<Answer> {
        let answer = self.send(home, &request, None).await?;
        self.run.borrow_mut().note(agent, &request, &answer);
        Some(answer)
    }

    /// A move of CM1: the chosen copies act at once, and the others not while the run lasts.
    pub async fn imitate(&self, Move { home, request, chosen }: &Move, policy: &Policy) -> Answer {
        let (placement, chosen) = (self.relation.placement.clone(), chosen.clone());
        self.world.gate.hold(move |node, request| {
            let node::Request::Shard(shard, ..) = request else { return false };
            let set = chosen[placement.fragments_in(shard.index).start as usize];
            set.iter().all(|copy| placement.copies(shard.index)[copy] != node)
        });
        let answer = self.send(*home, request, Some(policy.clone())).await;
        settle().await;
        answer.expect("the chosen copies comply with the policy")
    }

    async fn send(&self, home: DcId, request: &Request, policy: Option<Policy>) -> Option<Answer> {
        let (dc, relation) = (self.world.home(home).unwrap().dc, Arc::clone(&self.relation));
        let deadline = Instant::now() + DEADLINE;
        match request {
            Request::Read(keys) => {
                let selector = Selector::keys(keys.iter().map(|&k| key(&relation, k)).collect());
                let query = Query { selector, after: None, rows: 100 };
                let (rows, _) = dc
                    .read(&Read { relation, query, policy, deadline, trace: false })
                    .await
                    .ok()?;
                Some(rows.entries.iter().map(|entry| row(&self.relation, entry)).collect())
            }
            Request::Write(rows) => {
                let mutations = rows.iter().map(|&(k, value)| self.mutation(k, value)).collect();
                let after = Timestamp::ZERO;
                dc.write(Write { relation, mutations, policy, after, deadline, trace: false })
                    .await
                    .ok()?;
                Some(Answer::new())
            }
        }
    }

    fn mutation(&self, k: i64, value: Option<i64>) -> Mutation {
        let key = key(&self.relation, k);
        let Some(value) = value else { return Mutation::delete(key) };
        Mutation::put(&self.relation, key, [Value::Int(value)].into_iter(), Lifetime::Forever)
            .unwrap()
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.world.gate.open();
        self.world.shut_down();
    }
}

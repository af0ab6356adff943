//! The production code, under a schedule that a script dictates.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use quorate_consensus::{Member, Options, Transaction};
use quorate_model::{
    Entry, Guarantee, Key, Lifetime, Mutation, NodeId, Policy, Query, Relation, Selector, ServerId,
    Timestamp, Value,
};
use quorate_replication::{Read, Write};
use quorate_sim::dice::Dice;
use quorate_sim::paper::{Answer, Move, Request};
use quorate_sim::world::{World, key, row};
use quorate_storage::node::{self, Op, Ordered, Purpose};
use tokio::time::{Instant, sleep};

use super::{Run, Setup};

const DEADLINE: Duration = Duration::from_secs(1);

/// Whether it is a client's write on its way into a copy, directly or from the log.
pub fn is_update(request: &node::Request) -> bool {
    !updated(request).is_empty()
}

/// The keys of such a write.
pub fn updated(request: &node::Request) -> Vec<Key> {
    let entries: Vec<&Entry> = match request {
        node::Request::Shard(_, Op::Store { entries, purpose: Purpose::Write }, _) => {
            entries.iter().collect()
        }
        node::Request::Ordered(Ordered::Apply { effects, .. }) => {
            effects.iter().flat_map(|(_, entries)| entries.iter()).collect()
        }
        _ => Vec::new(),
    };
    entries.into_iter().map(|entry| entry.key.clone()).collect()
}

/// Whether it asks a copy for rows.
pub fn is_look_up(request: &node::Request) -> bool {
    matches!(
        request,
        node::Request::Shard(_, Op::Get { .. }, _) | node::Request::Ordered(Ordered::Read(..))
    )
}

/// Lets every message arrive and every node act, unless it is held.
pub async fn settle() {
    sleep(Duration::from_millis(10)).await;
}

pub struct Stage {
    pub world: Arc<World>,
    /// By server. There are none unless the relation is serializable.
    members: Vec<Arc<Member>>,
    relation: Arc<Relation>,
    pub run: RefCell<Run>,
}

impl Stage {
    pub async fn start(setup: &Setup) -> Self {
        let world = World::start(setup.0.clone(), Dice::new(0)).await;
        let ordered = setup
            .layout()
            .servers()
            .filter(|_| setup.relation().guarantee == Guarantee::Serializable);
        let start = |id: ServerId| {
            Member::start(&world.home(id).unwrap().server, Options::new(id.0.into()))
        };
        let members: Vec<_> = ordered.map(|id| start(id).unwrap()).collect();
        let are_led = || members.iter().all(|member| member.leader().is_some());
        assert!(world.within(Duration::from_secs(30), are_led).await);
        Self { world, members, relation: Arc::clone(setup.relation()), run: RefCell::default() }
    }

    /// From now on, what matches waits at its node. What was held and no longer matches goes on.
    pub fn hold(&self, rule: impl Fn(NodeId, &node::Request) -> bool + Clone + Send + 'static) {
        self.world.interceptor.hold(rule.clone());
        self.world.interceptor.release(|node, request| !rule(node, request));
    }

    /// An agent's request, at the relation's own policy. It has no answer if it times out.
    pub async fn ask(&self, agent: u64, home: ServerId, request: Request) -> Option<Answer> {
        let answer = self.send(home, &request, None).await?;
        self.run.borrow_mut().note(agent, &request, &answer);
        Some(answer)
    }

    /// A move of CM1: the chosen copies act at once, and the others not while the run lasts.
    pub async fn imitate(&self, Move { home, request, chosen }: &Move, policy: &Policy) -> Answer {
        let (placement, chosen) = (self.relation.placement.clone(), chosen.clone());
        self.world.interceptor.hold(move |node, request| {
            let node::Request::Shard(shard, ..) = request else { return false };
            let set = chosen[placement.shard(shard.index).unwrap().fragments.start as usize];
            set.iter().all(|copy| placement.copies(shard.index)[copy] != node)
        });
        let answer = self.send(*home, request, Some(policy.clone())).await;
        settle().await;
        answer.expect("the chosen copies comply with the policy")
    }

    async fn send(
        &self,
        home: ServerId,
        request: &Request,
        policy: Option<Policy>,
    ) -> Option<Answer> {
        let (home, relation) = (self.world.home(home).unwrap(), Arc::clone(&self.relation));
        let (deadline, trace) = (Instant::now() + DEADLINE, false);
        let member = self.members.get(home.server.id().index());
        match request {
            Request::Read(keys) => {
                let selector = Selector::keys(keys.iter().map(|&k| key(&relation, k)).collect());
                let query = Query::new(selector, 100);
                let rows = if let Some(member) = member {
                    member.read(&relation, &query, deadline).await.ok()?
                } else {
                    home.server
                        .delegates
                        .read(&Read { relation, query, policy, deadline, trace })
                        .await
                        .ok()?
                        .0
                };
                Some(rows.entries.iter().map(|entry| row(&self.relation, entry)).collect())
            }
            Request::Write(rows) => {
                let mutations = rows.iter().map(|&(k, value)| self.mutation(k, value)).collect();
                if let Some(member) = member {
                    let transaction = Transaction::write(relation.id, mutations);
                    member.transact(transaction, None, deadline).await.ok()?;
                } else {
                    let after = Timestamp::ZERO;
                    home.server
                        .delegates
                        .write(Write { relation, mutations, policy, after, deadline, trace })
                        .await
                        .ok()?;
                }
                Some(Answer::new())
            }
        }
    }

    fn mutation(&self, k: i64, value: Option<i64>) -> Mutation {
        match value {
            Some(value) => Mutation::put(
                &self.relation,
                key(&self.relation, k),
                [Value::Int(value)].into_iter(),
                Lifetime::Forever,
            )
            .unwrap(),
            None => Mutation::delete(key(&self.relation, k)),
        }
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.world.interceptor.open();
        self.world.shut_down();
    }
}

//! The claims of the paper, on its abstract machines and on the production code.

mod anomalies;
mod clocks;
mod refinement;
mod serialisability;
mod stage;
mod view_compatibility;

use quorate_checker::{History, Limits, Model, Verdict, check};
use quorate_model::{CopySet, Guarantee, Layout, Policy, Relation, RelationSpec, ServerId};
use quorate_replication::Settings;
use quorate_sim::paper::{Answer, Request};
use quorate_sim::scenario::{Scenario, spec};

const A: ServerId = ServerId(0);
const B: ServerId = ServerId(1);
const C: ServerId = ServerId(2);
/// Two keys that fall in different fragments, if there are two.
const X: i64 = 0;
const Y: i64 = 4;

fn put(key: i64, value: i64) -> Request {
    Request::Write(vec![(key, Some(value))])
}

fn get(key: i64) -> Request {
    Request::Read(vec![key])
}

/// A cluster with one relation. Nothing heals, so that copies change only when a test lets them.
struct Setup(Scenario);

impl Setup {
    /// Each server has a node more than it has replicas, so the two fragments are apart.
    fn new(dcs: usize, replicas: u32, change: impl FnOnce(&mut RelationSpec)) -> Self {
        let mut spec = RelationSpec { replicas: Some(replicas), fragments: Some(2), ..spec("r") };
        change(&mut spec);
        let settings = Settings {
            hints: false,
            read_repair: false,
            anti_entropy: false,
            ..Settings::default()
        };
        Self(Scenario::calm(&vec![replicas as usize + 1; dcs], &[spec], settings))
    }

    fn plain(dcs: usize, replicas: u32) -> Self {
        Self::new(dcs, replicas, |_| {})
    }

    /// One copy in each server.
    fn with(dcs: usize, guarantee: Guarantee, read: &str, write: &str) -> Self {
        Self::new(dcs, 1, |spec| {
            (spec.guarantee, spec.read, spec.write) =
                (guarantee, read.parse().ok(), write.parse().ok());
        })
    }

    fn layout(&self) -> &Layout {
        &self.0.layout
    }

    fn relation(&self) -> &std::sync::Arc<Relation> {
        self.0.catalog.relations().next().unwrap()
    }

    /// Those of a spread of policies that this relation can meet.
    fn policies(&self) -> Vec<Policy> {
        let fractions = ["quorum(1/3)", "quorum(2/3)", "each_quorum(1/3)", "each_quorum(2/3)"];
        let all = Policy::PLAIN.into_iter().chain(fractions.map(|text| text.parse().unwrap()));
        all.filter(|policy| !self.compliant(policy, A).is_empty()).collect()
    }

    /// The paper's `complies`: every set of copies that a home may choose.
    fn compliant(&self, policy: &Policy, home: ServerId) -> Vec<CopySet> {
        let Ok(requirement) =
            self.relation().requirement(policy, self.layout(), self.layout().dc_of(home))
        else {
            return Vec::new();
        };
        let sets = (0..=self.relation().placement.wanted().all().0).map(CopySet);
        sets.filter(|set| requirement.met_by(*set)).collect()
    }

    /// The compliant sets that have no copy to spare.
    fn minimal(&self, policy: &Policy, home: ServerId) -> Vec<CopySet> {
        let sets = self.compliant(policy, home);
        let spares =
            |set: &CopySet| set.iter().any(|copy| sets.contains(&(*set - CopySet::only(copy))));
        sets.iter().copied().filter(|set| !spares(set)).collect()
    }

    /// For each fragment, all the copies in these servers.
    fn copies_in(&self, dcs: &[ServerId]) -> Vec<CopySet> {
        let placement = &self.relation().placement;
        let copies = dcs.iter().fold(CopySet::NONE, |set, &server| {
            set | placement.wanted().within(self.layout().dc_of(server))
        });
        vec![copies; placement.fragments() as usize]
    }
}

/// What the agents asked and were told, each in its own order.
#[derive(Default)]
struct Run(Vec<quorate_checker::Request>);

impl Run {
    fn note(&mut self, agent: u64, request: &Request, answer: &Answer) {
        let time = 2 * self.0.len() as u64;
        let mut line = quorate_checker::Request::ok(agent, time, time + 1);
        let found = |key: &i64| answer.iter().find(|row| row.0 == *key).map(|row| row.1);
        match request {
            Request::Read(keys) => {
                line.read.extend(keys.iter().map(|key| (key.to_string(), found(key).into())))
            }
            Request::Write(rows) => line
                .write
                .extend(rows.iter().map(|(key, value)| (key.to_string(), (*value).into()))),
        }
        self.0.push(line);
    }

    /// Whether some run of CM0 gives every agent the same answers. View compatibility implies it.
    fn is_view_serialisable(&self) -> bool {
        let history = History::from_requests(self.0.clone()).unwrap();
        match check(&history, Model::View, Limits::default()).verdict {
            Verdict::Holds => true,
            Verdict::Violated(_) => false,
            Verdict::Undecided { limit } => panic!("the check ran out of {limit:?}"),
        }
    }
}

#[test]
fn the_two_keys_are_in_different_fragments_on_different_nodes() {
    let setup = Setup::plain(2, 1);
    let shard = |key| setup.relation().shard_of(&quorate_sim::world::key(setup.relation(), key));
    assert_ne!(shard(X), shard(Y));
}

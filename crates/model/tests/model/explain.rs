//! Every figure of an explanation, against a search of all sets of copies, nodes and data centres.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use quorate_model::explain::{Anomaly, Choice, Demand, Explanation, Links, Wait, explain};
use quorate_model::{
    CopySet, DcId, Guarantee, Layout, NodeId, Policy, Relation, RelationId, RelationSpec,
};

use crate::{layout, layout_of_servers, spec};

const POLICIES: &str = "one two three all quorum quorum(1/3) quorum(2/3) each_quorum \
    each_quorum(1/4) local_one local_quorum local_one@b local_quorum(1)@b";

struct Small {
    layout: Layout,
    spec: RelationSpec,
    relation: Relation,
}

impl Small {
    /// The relation is in the first `dcs` data centres.
    fn new(nodes: &[usize], dcs: usize, replicas: u32) -> Self {
        Self::on(layout(nodes), dcs, replicas)
    }

    fn on(layout: Layout, dcs: usize, replicas: u32) -> Self {
        let dcs = layout.dcs().take(dcs).map(|dc| layout.dc_name(dc).to_owned()).collect();
        let spec = RelationSpec { dcs, replicas: Some(replicas), ..spec(&["k:int"], &[]) };
        Self { relation: Relation::new(RelationId(1), &spec, &layout).unwrap(), layout, spec }
    }

    fn all() -> [Self; 8] {
        [
            Self::new(&[3], 1, 3),
            Self::new(&[2, 1], 2, 1),
            Self::new(&[2, 3, 1], 2, 2),
            Self::new(&[3, 3], 2, 3),
            Self::new(&[2, 1, 2], 3, 1),
            Self::new(&[2, 2, 3], 3, 2),
            Self::on(layout_of_servers(&[vec![1, 1, 2]]), 1, 3),
            Self::on(layout_of_servers(&[vec![2, 1], vec![1, 1, 1]]), 2, 3),
        ]
    }

    fn policies(&self) -> Vec<Policy> {
        let parsed = POLICIES.split_whitespace().map(|text| text.parse().unwrap());
        parsed
            .filter(|policy| self.relation.requirement(policy, &self.layout, DcId(0)).is_ok())
            .collect()
    }

    fn pairs(&self) -> Vec<(Policy, Policy)> {
        let policies = self.policies();
        let with =
            |read: &Policy| policies.iter().map(|write| (read.clone(), write.clone())).collect();
        policies.iter().flat_map::<Vec<_>, _>(with).collect()
    }

    /// For a client at the first data centre, if such a relation can exist.
    fn explain(&self, choice: &Choice, links: &Links) -> Option<Explanation> {
        let (read, write) = (Some(choice.read.clone()), Some(choice.write.clone()));
        let spec = RelationSpec { guarantee: choice.guarantee, read, write, ..self.spec.clone() };
        let relation = Relation::new(RelationId(1), &spec, &self.layout).ok()?;
        Some(explain(&relation, [None, None], &self.layout, DcId(0), links).unwrap())
    }

    fn told(&self, guarantee: Guarantee, read: &Policy, write: &Policy) -> Option<Explanation> {
        self.explain(
            &Choice { guarantee, read: read.clone(), write: write.clone() },
            &Links::default(),
        )
    }

    fn meets(&self, policy: &Policy, home: DcId, copies: CopySet) -> bool {
        self.relation.requirement(policy, &self.layout, home).unwrap().met_by(copies)
    }

    /// The sets of copies that meet a policy at some home.
    fn sets(&self, policy: &Policy) -> Vec<CopySet> {
        let placement = &self.relation.placement;
        let meets =
            |set: &CopySet| placement.dcs().iter().any(|&home| self.meets(policy, home, *set));
        (0..=placement.wanted().all().0).map(CopySet).filter(meets).collect()
    }

    fn demand(&self, policies: &[&Policy]) -> Demand {
        let placement = &self.relation.placement;
        let met = |set: CopySet| policies.iter().all(|policy| self.meets(policy, DcId(0), set));
        let survives = |lost: &dyn Fn(NodeId) -> bool| {
            placement.shards().iter().all(|shard| {
                let copies = shard.copies();
                met((0..copies.len()).filter(|&copy| !lost(copies[copy])).collect())
            })
        };
        let nodes: Vec<NodeId> = self.layout.all_nodes().collect();
        let dcs = self.layout.dcs().count();
        let without_nodes =
            |lost: CopySet| survives(&|node| lost.iter().any(|at| nodes[at] == node));
        let without_dcs =
            |lost: CopySet| survives(&|node| lost.contains(self.layout.dc_of(node.server).index()));
        Demand {
            copies: smallest(placement.wanted().all().count() as usize, met),
            dcs: smallest(dcs, |kept| {
                survives(&|node| !kept.contains(self.layout.dc_of(node.server).index()))
            }),
            depends_on: self
                .layout
                .dcs()
                .filter(|dc| !without_dcs(CopySet::only(dc.index())))
                .collect(),
            survives_nodes: smallest(nodes.len(), |lost| !without_nodes(lost)) - 1,
            survives_servers: smallest(self.layout.servers().count(), |lost| {
                !survives(&|node| lost.contains(node.server.index()))
            }) - 1,
            survives_dcs: smallest(dcs, |lost| !without_dcs(lost)) - 1,
        }
    }
}

/// The size of the smallest set, of so many things, that passes.
fn smallest(things: usize, passes: impl Fn(CopySet) -> bool) -> u32 {
    (0..1 << things).map(CopySet).filter(|set| passes(*set)).map(CopySet::count).min().unwrap()
}

fn possible(told: &Explanation) -> Vec<Anomaly> {
    told.findings.iter().filter(|found| found.is_possible()).map(|found| found.anomaly).collect()
}

fn choice(guarantee: Guarantee, pair: &str) -> Choice {
    let (read, write) = pair.split_once(' ').unwrap();
    Choice { guarantee, read: read.parse().unwrap(), write: write.parse().unwrap() }
}

#[test]
fn needs_and_survival_agree_with_losing_every_set_of_nodes_and_of_data_centres() {
    for small in Small::all() {
        for policy in small.policies() {
            let told = small.told(Guarantee::Tunable, &policy, &Policy::All).unwrap();
            assert_eq!(told.read.demand, small.demand(&[&policy]), "{policy}");
        }
        for (read, write) in
            small.pairs().into_iter().filter(|(read, write)| read.name() < write.name())
        {
            let Some(told) = small.told(Guarantee::Linearizable, &read, &write) else { continue };
            let both = small.demand(&[&read, &write]);
            assert_eq!([&told.read.demand, &told.write.demand], [&both; 2], "{read} {write}");
        }
    }
}

#[test]
fn overlap_and_the_anomalies_of_reads_agree_with_a_search_of_all_sets() {
    let mut kinds = BTreeSet::new();
    for small in Small::all() {
        for (read, write) in small.pairs() {
            let told = small.told(Guarantee::Tunable, &read, &write).unwrap();
            let (reads, writes) = (small.sets(&read), small.sets(&write));
            let missed =
                reads.iter().any(|read| writes.iter().any(|write| (*read & *write).is_empty()));
            // A delegate asks only copies that can count, which are those of the least sets.
            let least = reads
                .iter()
                .filter(|&&set| reads.iter().all(|&other| other == set || other & set != other));
            let varies = least.count() > 1;
            let found = Anomaly::ALL.map(|anomaly| possible(&told).contains(&anomaly));
            let skewed = small.layout.servers().count() > 1;
            assert_eq!(found, [missed, varies, varies, true, skewed], "{read} {write}");
            assert_eq!(told.overlap, !missed, "{read} {write}");
            kinds.insert((told.appropriate, told.overlap));
        }
    }
    assert_eq!(kinds, [(false, false), (false, true), (true, true)].into());
}

#[test]
fn every_remedy_can_be_made_and_removes_its_anomaly() {
    for small in [Small::new(&[1, 1, 1], 3, 1), Small::new(&[2, 2], 2, 2)] {
        for (read, write) in small.pairs() {
            let told = small.told(Guarantee::Tunable, &read, &write).unwrap();
            for finding in &told.findings {
                for remedy in &finding.remedies {
                    let after = small.explain(remedy, &Links::default()).unwrap();
                    assert!(
                        !possible(&after).contains(&finding.anomaly),
                        "{read} {write} {remedy:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn no_overlapping_pair_is_cheaper_than_the_remedy_for_stale_reads() {
    let small = Small::new(&[3, 3, 3], 3, 3);
    let unpinned =
        small.pairs().into_iter().filter(|(read, write)| !format!("{read}{write}").contains('@'));
    let all: Vec<_> =
        unpinned.map(|(r, w)| small.told(Guarantee::Tunable, &r, &w).unwrap()).collect();
    let demands = |told: &Explanation| [told.read.demand.clone(), told.write.demand.clone()];
    for told in all.iter().filter(|told| !told.overlap) {
        let [read_now, write_now] = demands(told);
        let price = |other| {
            let [read, write] = demands(other);
            let kept = |figure: fn(&Demand) -> u32| {
                [&read, &write, &read_now, &write_now].map(figure).into_iter().min()
            };
            (
                Reverse((kept(|demand| demand.survives_dcs), kept(|demand| demand.survives_nodes))),
                read.copies + write.copies,
            )
        };
        let no_weaker = |other: &&Explanation| {
            let mut sides = demands(other).into_iter().zip(demands(told));
            sides.all(|(new, old)| new.copies >= old.copies && new.dcs >= old.dcs)
        };
        let advised = small.explain(&told.findings[0].remedies[0], &Links::default()).unwrap();
        let rivals = all.iter().filter(|other| other.overlap).filter(no_weaker);
        assert!(no_weaker(&&advised), "{:?}", told.choice);
        assert!(rivals.map(price).min().unwrap() >= price(&advised), "{:?}", told.choice);
    }
}

#[test]
fn the_remedies_for_common_pairs_are_the_usual_ones() {
    for (replicas, present, advised) in [
        (1, "one one", "quorum quorum"),
        (1, "local_one local_one", "quorum quorum"),
        (3, "one one", "quorum quorum"),
        (3, "one quorum(2/3)", "three quorum(2/3)"),
        (3, "one each_quorum", "local_quorum each_quorum"),
        (3, "local_quorum local_quorum", "local_quorum each_quorum"),
        (3, "local_one@a local_quorum@a", "local_quorum@a local_quorum@a"),
    ] {
        let small = Small::new(&[3, 3, 3], 3, replicas);
        let told = small.explain(&choice(Guarantee::Tunable, present), &Links::default()).unwrap();
        assert_eq!(told.findings[0].remedies, [choice(Guarantee::Tunable, advised)], "{present}");
    }
}

#[test]
fn the_strong_guarantees_leave_only_a_torn_bulk_write_and_nothing_and_take_no_other_policy() {
    let small = Small::new(&[3, 3, 3], 3, 2);
    for (guarantee, left) in
        [(Guarantee::Linearizable, vec![Anomaly::TornBulkWrite]), (Guarantee::Serializable, vec![])]
    {
        assert_eq!(
            possible(&small.told(guarantee, &Policy::QUORUM, &Policy::QUORUM).unwrap()),
            left
        );
        let relation = Relation { guarantee, ..small.relation.clone() };
        for policies in [[Some(Policy::All), None], [None, Some(Policy::QUORUM)]] {
            assert!(
                explain(&relation, policies, &small.layout, DcId(0), &Links::default()).is_err()
            );
        }
    }
}

#[test]
fn a_request_waits_for_the_furthest_data_centre_that_it_needs() {
    let small = Small::new(&[2, 2, 2], 3, 2);
    let ms = |times: [Option<u64>; 3]| times.map(|time| time.map(Duration::from_millis)).to_vec();
    let waits = |guarantee, pair, links: &Links| {
        let told = small.explain(&choice(guarantee, pair), links).unwrap();
        [told.read.wait, told.write.wait].map(|Wait { wan_round_trips, latency }| {
            (wan_round_trips, latency.map(|t| t.as_millis()))
        })
    };
    let leader = Some((DcId(1), ms([Some(80), Some(0), Some(50)])));
    let mut links = Links { from_home: ms([Some(0), Some(80), Some(30)]), leader, voters: None };
    assert_eq!(waits(Guarantee::Tunable, "two quorum", &links), [(0, Some(0)), (1, Some(30))]);
    assert_eq!(waits(Guarantee::Tunable, "local_one@b all", &links), [(1, Some(80)); 2]);
    assert_eq!(waits(Guarantee::Linearizable, "one all", &links), [(1, Some(80)); 2]);
    assert_eq!(
        waits(Guarantee::Linearizable, "quorum quorum", &links),
        [(1, Some(30)), (2, Some(60))]
    );
    assert_eq!(waits(Guarantee::Serializable, "quorum quorum", &links), [(2, Some(130)); 2]);
    links.from_home[2] = None;
    links.leader = Some((DcId(0), links.from_home.clone()));
    assert_eq!(waits(Guarantee::Tunable, "quorum each_quorum", &links), [(1, Some(80)), (1, None)]);
    assert_eq!(waits(Guarantee::Serializable, "quorum quorum", &links), [(1, Some(80)); 2]);
}

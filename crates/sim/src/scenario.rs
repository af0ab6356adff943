//! What a run is set up with: its layout, relations, settings and weather.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use quorate_consensus::Options;
use quorate_model::{
    Catalog, Fraction, Guarantee, Layout, Policy, Relation, RelationSpec, Schema, ServerSpec,
};
use quorate_replication::Settings;

use crate::dice::Dice;
use crate::network::RESPONSE_BYTES;

pub(crate) const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

#[derive(Clone)]
pub struct Scenario {
    pub layout: Layout,
    /// The cluster forms with it.
    pub catalog: Catalog,
    pub settings: Settings,
    /// Without it, no server runs Raft. Each start replaces the seed.
    pub consensus: Option<Options>,
    /// An operator changes the layout while the clients and the faults go on.
    pub changes_layout: bool,
    /// The keys of every relation are the ints below this.
    pub keys: i64,
    /// How long the clients and the faults go on.
    pub duration: Duration,
    /// The longest that a sync or a look-up usually takes.
    pub disk_delay: Duration,
    /// The longest that a message usually takes.
    pub network_delay: Duration,
}

/// A relation from `k:int` to `v:int`.
pub fn spec(name: &str) -> RelationSpec {
    let column = |text: &str| text.parse().expect("the column is well formed");
    RelationSpec::new(name, Schema::new(vec![column("k:int")], vec![column("v:int")]))
}

fn layout(dcs: &[Vec<usize>]) -> Layout {
    let mut servers = Vec::new();
    for (dc, nodes) in NAMES.into_iter().zip(dcs) {
        let digits = nodes.len().to_string().len();
        let name = |number: usize| match nodes.len() {
            1 => dc.to_owned(),
            _ => format!("{dc}{number:0digits$}"),
        };
        servers.extend(nodes.iter().zip(1..).map(|(&nodes, number)| (name(number), dc, nodes)));
    }
    let specs =
        servers.iter().map(|(name, dc, nodes)| ServerSpec { name, dc, nodes: *nodes, address: "" });
    Layout::of_servers(specs).expect("the layout is sound")
}

/// The nodes of each server of each data centre. Half the clusters have one server in each.
fn random_shape(dice: &Dice) -> Vec<Vec<usize>> {
    if dice.one_in(2) {
        let dcs = dice.pick([1, 2, 2, 3, 3, 3, 3, 4, 4, 5]);
        return (0..dcs).map(|_| vec![dice.pick([1, 1, 2, 2, 3])]).collect();
    }
    // From ten servers on, heartbeats take turns.
    let servers: &[usize] = match dice.number(..20) {
        0 => &[4, 3, 3],
        _ => dice.pick([
            &[3][..],
            &[4],
            &[4],
            &[6],
            &[2, 2],
            &[3, 1],
            &[3, 3],
            &[2, 1, 1],
            &[3, 1, 1],
            &[2, 2, 2],
        ]),
    };
    servers.iter().map(|&count| (0..count).map(|_| dice.pick([1, 1, 1, 2])).collect()).collect()
}

impl Scenario {
    /// A cluster with the given nodes in each data centre, in which nothing is slow.
    pub fn calm(nodes: &[usize], relations: &[RelationSpec], settings: Settings) -> Self {
        let lone: Vec<Vec<usize>> = nodes.iter().map(|&nodes| vec![nodes]).collect();
        Self::calm_with_servers(&lone, relations, settings)
    }

    /// The same, given the nodes of each server of each data centre.
    pub fn calm_with_servers(
        dcs: &[Vec<usize>],
        relations: &[RelationSpec],
        settings: Settings,
    ) -> Self {
        let layout = layout(dcs);
        let mut catalog = Catalog::default().founded(&layout);
        for spec in relations {
            catalog.create(spec, &layout).expect("the relation is sound");
        }
        let network_delay = Duration::from_millis(1);
        Self {
            layout,
            catalog,
            settings,
            consensus: None,
            changes_layout: false,
            keys: 8,
            duration: Duration::ZERO,
            disk_delay: Duration::ZERO,
            network_delay,
        }
    }

    pub(crate) fn random(dice: &Dice) -> Self {
        let shape = random_shape(dice);
        let settings = Settings {
            hints: !dice.one_in(3),
            read_repair: !dice.one_in(3),
            tombstone_grace: dice.millis(0..1500),
            max_skew: dice.millis(300..1200),
            hint_bytes: dice.pick([600, 1 << 20]),
            history: dice.pick([2, 10, 600].map(Duration::from_secs)),
            history_bytes: dice.pick([4000, 1 << 20, 1 << 20]),
            ..Settings::default()
        };
        let tight =
            Settings { link_bytes: 20_000, backlog_bytes: 3 * RESPONSE_BYTES, ..settings.clone() };
        let settings = if dice.one_in(4) { tight } else { settings };
        let mut scenario = Self {
            keys: dice.pick([2, 4, 4, 10, 10, 300]),
            duration: dice.millis(8000..20_000),
            disk_delay: dice.pick([1, 1, 5, 40].map(Duration::from_millis)),
            network_delay: dice.pick([2, 10, 30, 100].map(Duration::from_millis)),
            ..Self::calm_with_servers(&shape, &[], settings)
        };
        if shape.iter().all(|servers| servers.len() == 1) && dice.one_in(4) {
            // As after an upgrade.
            scenario.catalog = Catalog::default();
        }
        // Many random relations are refused, as a user's would be.
        let wanted = dice.pick([1, 1, 2]);
        while scenario.catalog.version() < wanted {
            let spec = scenario.random_relation(dice, &format!("r{}", scenario.catalog.version()));
            scenario.catalog.create(&spec, &scenario.layout).ok();
        }
        scenario
    }

    /// The log is cut short often, so that nodes and followers fall behind it.
    pub(crate) fn add_raft(&mut self, dice: &Dice) {
        self.consensus = Some(Options {
            seed: 0,
            kept_log_bytes: dice.pick([0, 0, 5000, 1 << 20]),
            compaction_interval: dice.millis(50..1000),
            voter_patience: dice.pick([300, 1000, 3000].map(Duration::from_millis)),
        });
    }

    pub(crate) fn add_transactions(&mut self, dice: &Dice) {
        let wanted = self.catalog.version() + dice.pick([1, 2]);
        while self.catalog.version() < wanted {
            let spec = self.random_relation(dice, &format!("s{}", self.catalog.version()));
            let spec = RelationSpec {
                guarantee: Guarantee::Serializable,
                read: None,
                write: None,
                ..spec
            };
            self.catalog.create(&spec, &self.layout).ok();
        }
    }

    pub(crate) fn has_transactions(&self) -> bool {
        self.catalog.relations().any(|relation| relation.is_ordered())
    }

    /// The first relations that need no leader.
    pub(crate) fn leaderless(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.catalog.relations().filter(|relation| relation.guarantee != Guarantee::Serializable)
    }

    fn random_relation(&self, dice: &Dice, name: &str) -> RelationSpec {
        let mut dcs: Vec<String> =
            self.layout.dcs().map(|dc| self.layout.dc_name(dc).to_owned()).collect();
        if dice.one_in(3) {
            dcs.remove(dice.number(..dcs.len() as u64) as usize);
        }
        let policy = || (!dice.one_in(2)).then(|| self.random_policy(dice));
        RelationSpec {
            guarantee: dice.pick([Guarantee::Tunable, Guarantee::Linearizable]),
            dcs,
            replicas: Some(dice.pick([1, 2, 2, 3, 3])),
            fragments: Some(dice.pick([1, 2, 64])),
            read: policy(),
            write: policy(),
            ..spec(name)
        }
    }

    /// It may be one that a relation can never meet.
    pub(crate) fn random_policy(&self, dice: &Dice) -> Policy {
        let q = || Fraction::new(dice.number(1..=3), dice.number(3..=6)).unwrap_or(Fraction::HALF);
        let dc =
            || dice.one_in(2).then(|| self.layout.dc_name(dice.pick(self.layout.dcs())).to_owned());
        match dice.pick(Policy::PLAIN) {
            Policy::Quorum(_) => Policy::Quorum(q()),
            Policy::EachQuorum(_) => Policy::EachQuorum(q()),
            Policy::LocalQuorum(..) => Policy::LocalQuorum(q(), dc()),
            Policy::LocalOne(_) => Policy::LocalOne(dc()),
            plain => plain,
        }
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{:?}\n{:?}\n{} keys for {:?}",
            self.layout, self.settings, self.keys, self.duration
        )?;
        writeln!(f, "{:?}", self.consensus)?;
        for relation in self.catalog.relations() {
            writeln!(
                f,
                "{}: {}, read {}, write {}",
                relation.name, relation.guarantee, relation.read, relation.write
            )?;
            for shard in relation.shards() {
                let copies: Vec<_> = relation
                    .placement
                    .copies(shard.index)
                    .iter()
                    .map(|&node| self.layout.node_name(node))
                    .collect();
                writeln!(f, "  shard {} on {}", shard.index, copies.join(" "))?;
            }
        }
        Ok(())
    }
}

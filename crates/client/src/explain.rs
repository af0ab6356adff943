//! What a guarantee and a pair of policies cost, survive and allow.

use std::fmt;
use std::time::Duration;

use quorate_wire::{decode_guarantee, v1};

use crate::transport::Repeat;
use crate::{Client, Error, Guarantee, Policy, Result};

impl Client {
    /// Explains requests to `relation` at this client's home. `None` stands for the relation's own
    /// policy. As in any request, only a tunable relation takes another.
    pub async fn explain(
        &self,
        relation: &str,
        read: impl Into<Option<Policy>>,
        write: impl Into<Option<Policy>>,
    ) -> Result<Explanation> {
        let [read_policy, write_policy] = [read.into(), write.into()]
            .map(|policy| policy.iter().map(Policy::to_string).collect());
        let message =
            v1::ExplainRequest { relation: relation.to_owned(), read_policy, write_policy };
        let deadline = self.deadline(None);
        let told = self.unary(Repeat::Read, deadline, |home| {
            let (mut admin, request) = (home.admin(), home.request(message.clone(), deadline));
            async move { admin.explain(request).await }
        });
        Explanation::from_wire(told.await?).ok_or_else(|| Error::unexpected_answer().unknown(false))
    }
}

/// What a guarantee and a pair of policies cost, survive and allow.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Explanation {
    /// The data centre that answered. The costs are those of its clients.
    pub home: String,
    /// The relation's.
    pub guarantee: Guarantee,
    /// The copies of each row, in all data centres together.
    pub copies: u32,
    /// Every set of copies that meets the read policy shares one with every set that meets the
    /// write policy, from whichever homes.
    pub overlap: bool,
    /// Either policy is `all`, or both are `quorum` or `each_quorum` with fractions that add up to
    /// 1 or more. Such a pair overlaps in every layout.
    pub appropriate: bool,
    /// What a read needs.
    pub read: Cost,
    /// What a write needs.
    pub write: Cost,
    /// One for each anomaly.
    pub findings: Vec<Finding>,
}

impl Explanation {
    fn from_wire(told: v1::ExplainResponse) -> Option<Self> {
        Some(Self {
            home: told.home,
            guarantee: guarantee(told.guarantee)?,
            copies: told.copies,
            overlap: told.overlap,
            appropriate: told.appropriate,
            read: Cost::from_wire(told.read?)?,
            write: Cost::from_wire(told.write?)?,
            findings: told.findings.into_iter().map(Finding::from_wire).collect(),
        })
    }
}

fn guarantee(number: i32) -> Option<Guarantee> {
    decode_guarantee(number).ok().map(Guarantee::from_model)
}

/// What one kind of request needs. On a linearizable relation, each kind needs both policies.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Cost {
    /// The policy that was explained.
    pub policy: Policy,
    /// The fewest copies of a row that suffice.
    pub copies: u32,
    /// The fewest data centres that suffice.
    pub dcs: u32,
    /// The data centres that it can't do without.
    pub depends_on: Vec<String>,
    /// It still succeeds when any so many nodes are lost.
    pub survives_nodes: u32,
    /// It still succeeds when any so many servers are lost.
    pub survives_servers: u32,
    /// It still succeeds when any so many data centres are lost.
    pub survives_dcs: u32,
    /// One after another, when nothing fails and no write is under way.
    pub wan_round_trips: u32,
    /// What those take, by the links' measured times. `None` if a link that they need is down, or
    /// no leader is known.
    pub latency: Option<Duration>,
}

impl Cost {
    fn from_wire(cost: v1::Cost) -> Option<Self> {
        Some(Self {
            policy: cost.policy.parse().ok()?,
            copies: cost.copies,
            dcs: cost.dcs,
            depends_on: cost.depends_on,
            survives_nodes: cost.survives_nodes,
            survives_servers: cost.survives_servers.unwrap_or(cost.survives_dcs),
            survives_dcs: cost.survives_dcs,
            wan_round_trips: cost.wan_round_trips,
            latency: cost.latency_us.map(Duration::from_micros),
        })
    }
}

/// Something that a single copy would never show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Anomaly {
    /// A read misses a write that was acknowledged before it began, and that nothing outranks.
    StaleRead,
    /// A read sees a write, and a later read sees what was there before it.
    NewThenOld,
    /// Two clients, each reading one key at a time, see two writes in opposite orders.
    IndependentReads,
    /// A read sees some rows of a bulk write without the others.
    TornBulkWrite,
    /// Through clock skew, a write is outranked by one that was acknowledged, or seen, before it
    /// began.
    LostWrite,
    /// One that this release does not know.
    Other,
}

impl fmt::Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::StaleRead => "stale_read",
            Self::NewThenOld => "new_then_old",
            Self::IndependentReads => "independent_reads",
            Self::TornBulkWrite => "torn_bulk_write",
            Self::LostWrite => "lost_write",
            Self::Other => "other",
        })
    }
}

/// Whether an anomaly can happen.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Finding {
    /// Which one.
    pub anomaly: Anomaly,
    /// Whether it can.
    pub possible: bool,
    /// How it happens, or what rules it out. For people.
    pub why: String,
    /// If it is possible: changes that each rule it out, cheapest first.
    pub remedies: Vec<Remedy>,
}

impl Finding {
    fn from_wire(finding: v1::Finding) -> Self {
        Self {
            anomaly: match finding.anomaly() {
                v1::Anomaly::StaleRead => Anomaly::StaleRead,
                v1::Anomaly::NewThenOld => Anomaly::NewThenOld,
                v1::Anomaly::IndependentReads => Anomaly::IndependentReads,
                v1::Anomaly::TornBulkWrite => Anomaly::TornBulkWrite,
                v1::Anomaly::LostWrite => Anomaly::LostWrite,
                v1::Anomaly::Unspecified => Anomaly::Other,
            },
            possible: finding.possible,
            why: finding.why,
            remedies: finding.remedies.iter().filter_map(Remedy::from_wire).collect(),
        }
    }
}

/// A choice that rules an anomaly out. Another guarantee than the relation's takes a new relation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Remedy {
    /// The guarantee.
    pub guarantee: Guarantee,
    /// The read policy.
    pub read_policy: Policy,
    /// The write policy.
    pub write_policy: Policy,
}

impl Remedy {
    fn from_wire(remedy: &v1::Remedy) -> Option<Self> {
        Some(Self {
            guarantee: guarantee(remedy.guarantee)?,
            read_policy: remedy.read_policy.parse().ok()?,
            write_policy: remedy.write_policy.parse().ok()?,
        })
    }
}

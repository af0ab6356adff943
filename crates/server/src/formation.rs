//! How a cluster forms, once, and how a wiped or an added server gets into it.
//!
//! Each server keeps greeting the others. The first proposes a random cluster id when it has
//! met them all with empty directories. All record the proposal, and then all commit it, so a crash
//! at any point resumes. A directory that the proposal does not name is a replacement, and rebuilds.

use std::fmt;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quorate_model::{Catalog, Layout, ServerId};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

use crate::directory::{Directory, Found};
use crate::peer::Network;
use crate::{Error, random};

const GREETING_INTERVAL: Duration = Duration::from_millis(25);
const LONGEST_GREETING_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterId(pub [u8; 16]);

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Founding {
    pub cluster: ClusterId,
    /// The birth mark of each founder's directory, by server.
    births: Vec<u64>,
    pub catalog: Catalog,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Proposed,
    /// A member that has served nothing yet, and so has missed nothing that it promised.
    Founding,
    /// A member in place of one that was lost.
    Replacing,
    Started,
}

/// Stored in a server's directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FormationRecord {
    birth: u64,
    pub stage: Stage,
    pub charter: Founding,
}

impl FormationRecord {
    pub fn cluster(&self) -> Option<ClusterId> {
        (self.stage != Stage::Proposed).then_some(self.charter.cluster)
    }
}

/// What a server says of itself in a greeting.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FormationState {
    /// Random, and tells this directory from any other of the same server.
    birth: u64,
    /// The cluster whose data it holds, if its own record of that is lost.
    data_of: Option<ClusterId>,
    /// From its cluster file.
    catalog: Catalog,
    pub membership: Option<FormationRecord>,
}

impl FormationState {
    pub fn new(Found { membership, data_of }: Found, catalog: Catalog) -> Self {
        Self {
            birth: membership.as_ref().map_or_else(random, |membership| membership.birth),
            data_of,
            catalog,
            membership,
        }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.membership.as_ref().and_then(FormationRecord::cluster).or(self.data_of)
    }

    fn charter(&self) -> Option<&Founding> {
        self.membership.as_ref().map(|membership| &membership.charter)
    }

    fn committed(&self) -> Option<&FormationRecord> {
        self.membership.as_ref().filter(|membership| membership.stage != Stage::Proposed)
    }
}

pub enum Formed {
    Member(FormationRecord),
    /// The cluster has this layout, in which the server may have another id than its file gives it.
    Outdated(Layout),
}

/// Returns once this server is a member. `waiting` is told whatever holds that up.
pub async fn form(
    network: &Network,
    directory: &Directory,
    waiting: impl Fn(Vec<String>),
) -> Result<Formed, Error> {
    let mut interval = GREETING_INTERVAL;
    loop {
        let own = network.formation();
        if let Some(membership) = own.committed() {
            return Ok(Formed::Member(membership.clone()));
        }
        let layout = network.layout();
        let greet = |server| {
            let own = &own;
            async move {
                let greeted = if server == network.id {
                    Ok((own.clone(), None))
                } else {
                    network.greet(server).await
                };
                (server, greeted)
            }
        };
        // Once the layout has changed, any one member will do.
        let mut greetings: FuturesUnordered<_> = layout.servers().map(greet).collect();
        let mut states = BTreeMap::new();
        while let Some((server, greeted)) = greetings.next().await {
            match greeted {
                Ok((_, Some(later))) if later.epoch > layout.epoch => {
                    return Ok(Formed::Outdated(later));
                }
                greeted => states.insert(server, greeted.map(|(state, _)| state)),
            };
            if layout.epoch > 1
                && next_step(network, &own, &states)
                    .is_ok_and(|(stage, _)| stage == Stage::Replacing)
            {
                break;
            }
        }
        drop(greetings);
        match next_step(network, &own, &states) {
            Ok((stage, charter)) => {
                let membership = FormationRecord { birth: own.birth, stage, charter };
                directory.record(&membership, layout)?;
                network.set_formation(FormationState { membership: Some(membership), ..own });
                interval = GREETING_INTERVAL;
            }
            Err(reasons) => {
                waiting(reasons);
                tokio::time::sleep(interval).await;
                interval = (interval * 5 / 4).min(LONGEST_GREETING_INTERVAL);
            }
        }
    }
}

/// What to record next, or why there is nothing to record yet.
fn next_step(
    network: &Network,
    own: &FormationState,
    states: &BTreeMap<ServerId, Result<FormationState, String>>,
) -> Result<(Stage, Founding), Vec<String>> {
    let (layout, name) = (network.layout(), |server| network.layout().name(server));
    let names_me = |charter: &Founding| charter.births.get(network.id.index()) == Some(&own.birth);
    let mut reasons = Vec::new();
    for (&server, formation) in states {
        match formation.as_ref().map(|formation| (formation, formation.committed())) {
            Ok((_, Some(member))) if names_me(&member.charter) => {
                return Ok((Stage::Founding, member.charter.clone()));
            }
            // One wrong address must not make it join a stranger, so the cluster must also look for it here.
            Ok((_, Some(member))) if network.was_dialled_by(member.charter.cluster) => {
                return Ok((Stage::Replacing, member.charter.clone()));
            }
            Ok((_, Some(member))) => reasons.push(format!(
                "{} belongs to cluster {}, which has not looked for {} at this address",
                name(server),
                member.charter.cluster,
                name(network.id)
            )),
            Ok((FormationState { data_of: Some(cluster), .. }, None)) => {
                reasons.push(format!(
                    "{} holds data of cluster {cluster}, and can only rejoin that one",
                    name(server)
                ));
            }
            Ok((formation, None)) if formation.catalog != own.catalog => {
                let relations = differing(&formation.catalog, &own.catalog).join(", ");
                let what = if relations.is_empty() { "admin_token_sha256" } else { &relations };
                reasons.push(format!("the cluster file of {} differs in {what}", name(server)));
            }
            Ok(_) => {}
            Err(why) => reasons.push(format!("{} has not been met: {why}", name(server))),
        }
    }
    if reasons.is_empty() && layout.epoch > 1 {
        reasons.push("a member of the cluster".to_owned());
    }
    if !reasons.is_empty() {
        return Err(reasons);
    }
    let states: Vec<&FormationState> = states.values().flatten().collect();
    let births: Vec<u64> = states.iter().map(|formation| formation.birth).collect();
    // It has the addresses of the first server's file.
    let is_current = |charter: &&Founding| {
        let layout = charter.catalog.layout();
        charter.births == births
            && layout.is_some_and(|layout| {
                layout.difference(network.layout()).is_none()
                    && charter.catalog == own.catalog.founded(layout)
            })
    };
    let proposal = states[0].charter().filter(is_current);
    match (proposal, network.id.index() == 0) {
        (None, true) => {
            let cluster =
                ClusterId((u128::from(random()) << 64 | u128::from(random())).to_be_bytes());
            Ok((
                Stage::Proposed,
                Founding { cluster, births, catalog: own.catalog.founded(layout) },
            ))
        }
        (Some(charter), true) if states.iter().all(|formation| formation.charter() == proposal) => {
            Ok((Stage::Founding, charter.clone()))
        }
        (Some(charter), false) if own.charter() != proposal => {
            Ok((Stage::Proposed, charter.clone()))
        }
        _ => Err(vec!["all servers to record the cluster's id".to_owned()]),
    }
}

/// The relations that two catalogs don't both have, or define differently.
pub fn differing(a: &Catalog, b: &Catalog) -> Vec<String> {
    let definition = |catalog: &Catalog, name: &str| {
        let relation = catalog.find(name).ok()?;
        let placement = &relation.placement;
        let shape = (
            placement.dcs().to_vec(),
            placement.replicas(),
            placement.fragments(),
            relation.hash_columns,
        );
        Some((
            relation.schema.clone(),
            relation.guarantee,
            relation.read.clone(),
            relation.write.clone(),
            shape,
        ))
    };
    let names: std::collections::BTreeSet<&str> =
        a.relations().chain(b.relations()).map(|relation| relation.name.as_str()).collect();
    names
        .into_iter()
        .filter(|name| definition(a, name) != definition(b, name))
        .map(str::to_owned)
        .collect()
}

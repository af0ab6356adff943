//! How a cluster forms, once, and how a wiped server gets back into it.
//!
//! Each server keeps greeting the others. The first proposes a random cluster id when it has
//! met them all with empty directories. All record the proposal, and then all commit it, so a crash
//! at any point resumes. A directory that the proposal does not name is a replacement, and rebuilds.

use std::fmt;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{Catalog, ServerId};
use serde::{Deserialize, Serialize};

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

/// Returns once this server is a member. `waiting` is told whatever holds that up.
pub async fn form(
    network: &Network,
    directory: &Directory,
    waiting: impl Fn(Vec<String>),
) -> Result<FormationRecord, Error> {
    let mut interval = GREETING_INTERVAL;
    loop {
        let own = network.formation();
        if let Some(membership) = own.committed() {
            return Ok(membership.clone());
        }
        let greet = async |server| {
            if server == network.id { Ok(own.clone()) } else { network.greet(server).await }
        };
        let states = join_all(network.layout.servers().map(greet)).await;
        match next_step(network, &own, &states) {
            Ok((stage, charter)) => {
                let membership = FormationRecord { birth: own.birth, stage, charter };
                directory.record(&membership)?;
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
    states: &[Result<FormationState, String>],
) -> Result<(Stage, Founding), Vec<String>> {
    let name = |index: usize| network.layout.name(ServerId(index as u16));
    let names_me = |charter: &Founding| charter.births.get(network.id.index()) == Some(&own.birth);
    let mut reasons = Vec::new();
    for (index, formation) in states.iter().enumerate() {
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
                name(index),
                member.charter.cluster,
                name(network.id.index())
            )),
            Ok((FormationState { data_of: Some(cluster), .. }, None)) => {
                reasons.push(format!(
                    "{} holds data of cluster {cluster}, and can only rejoin that one",
                    name(index)
                ));
            }
            Ok((formation, None)) if formation.catalog != own.catalog => {
                let relations = differing(&formation.catalog, &own.catalog).join(", ");
                let what = if relations.is_empty() { "admin_token_sha256" } else { &relations };
                reasons.push(format!("the cluster file of {} differs in {what}", name(index)));
            }
            Ok(_) => {}
            Err(why) => reasons.push(format!("{} has not been met: {why}", name(index))),
        }
    }
    if !reasons.is_empty() {
        return Err(reasons);
    }
    let states: Vec<&FormationState> = states.iter().flatten().collect();
    let births: Vec<u64> = states.iter().map(|formation| formation.birth).collect();
    // It has the addresses of the first server's file.
    let is_current = |charter: &&Founding| {
        let layout = charter.catalog.layout();
        charter.births == births
            && layout.is_some_and(|layout| {
                layout.difference(&network.layout).is_none()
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
                Founding { cluster, births, catalog: own.catalog.founded(&network.layout) },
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

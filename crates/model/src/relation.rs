//! Relations: what a user asks for, and what the catalog keeps.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::failure::excerpt;
use crate::layout::check_name;
use crate::{
    DcId, Failure, Layout, Placement, Policy, Requirement, Schema, ShardId, key, limits, overlap,
};

/// The version of the catalog that first had the relation, so it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RelationId(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Guarantee {
    #[default]
    Tunable,
    Linearizable,
    Serializable,
}

impl fmt::Display for Guarantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tunable => "tunable",
            Self::Linearizable => "linearizable",
            Self::Serializable => "serializable",
        })
    }
}

impl FromStr for Guarantee {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        match text.to_ascii_lowercase().as_str() {
            "tunable" => Ok(Self::Tunable),
            "linearizable" | "linearisable" => Ok(Self::Linearizable),
            "serializable" | "serialisable" => Ok(Self::Serializable),
            _ => Err(Failure::bad_input(format!(
                "{} is not a guarantee; choose from tunable, linearizable, serializable",
                excerpt(text)
            ))),
        }
    }
}

/// A relation as a user describes it. What is left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RelationSpec {
    pub name: String,
    pub schema: Schema,
    pub guarantee: Guarantee,
    /// Empty means all.
    pub dcs: Vec<String>,
    pub replicas: Option<u32>,
    pub fragments: Option<u32>,
    pub hash_columns: Option<u32>,
    pub read: Option<Policy>,
    pub write: Option<Policy>,
}

impl RelationSpec {
    pub fn new(name: &str, schema: Schema) -> Self {
        Self {
            name: name.to_owned(),
            schema,
            guarantee: Guarantee::Tunable,
            dcs: Vec::new(),
            replicas: None,
            fragments: None,
            hash_columns: None,
            read: None,
            write: None,
        }
    }

    fn place(&self, id: RelationId, layout: &Layout) -> Result<Placement, Failure> {
        let mut dcs: Vec<DcId> =
            self.dcs.iter().map(|name| layout.find_dc(name)).collect::<Result<_, _>>()?;
        dcs.sort();
        if let Some(pair) = dcs.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(Failure::bad_input(format!(
                "data centre {} is listed twice",
                layout.dc_name(pair[0])
            )));
        }
        if dcs.is_empty() {
            dcs = layout.dcs().collect();
        }
        let (replicas, fragments) = (self.replicas.unwrap_or(1), self.fragments.unwrap_or(64));
        if replicas == 0 || fragments == 0 {
            return Err(Failure::bad_input("replicas and fragments must each be at least 1"));
        }
        let sizes = dcs.iter().map(|&dc| (layout.dc_name(dc), layout.nodes_in(dc).count()));
        if let Some((dc, nodes)) = sizes.into_iter().find(|(_, nodes)| *nodes < replicas as usize) {
            return Err(Failure::bad_input(format!(
                "{replicas} replicas need as many nodes in each data centre, and {dc} has {nodes}"
            )));
        }
        limits::FRAGMENTS.check(fragments as usize)?;
        limits::COPIES.check(dcs.len() * replicas as usize)?;
        Ok(Placement::even(layout, dcs, replicas as u8, fragments, id.0.saturating_sub(1)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relation {
    pub id: RelationId,
    pub name: String,
    pub schema: Schema,
    pub guarantee: Guarantee,
    pub hash_columns: u32,
    pub read: Policy,
    pub write: Policy,
    pub placement: Placement,
}

impl Relation {
    pub fn new(id: RelationId, spec: &RelationSpec, layout: &Layout) -> Result<Self, Failure> {
        check_name("relation", &spec.name)?;
        spec.schema.check()?;
        let key_columns = spec.schema.key.len() as u32;
        let hash_columns = spec.hash_columns.unwrap_or(key_columns);
        if !(1..=key_columns).contains(&hash_columns) {
            return Err(Failure::bad_input(format!(
                "hash_columns is {hash_columns}, and must be from 1 to the key's {key_columns} columns"
            )));
        }
        let relation = Self {
            id,
            name: spec.name.clone(),
            schema: spec.schema.clone(),
            guarantee: spec.guarantee,
            hash_columns,
            read: spec.read.clone().unwrap_or(Policy::QUORUM),
            write: spec.write.clone().unwrap_or(Policy::QUORUM),
            placement: spec.place(id, layout)?,
        };
        let overlapping = overlap(&relation.read, &relation.write, &relation.placement, layout)?;
        match spec.guarantee {
            Guarantee::Linearizable if !overlapping => Err(Failure::bad_input(format!(
                "a linearizable relation needs policies that overlap, and read {} can miss every copy of write {}; \
                 use quorum for both, or make it tunable",
                relation.read, relation.write
            ))),
            Guarantee::Serializable
                if relation.read != Policy::QUORUM || relation.write != Policy::QUORUM =>
            {
                Err(Failure::bad_input(
                    "a serializable relation takes no policies, since it always needs a majority of the \
                     voters; leave them out, or make it tunable",
                ))
            }
            Guarantee::Serializable if relation.placement.dcs().len() < layout.dcs().len() => {
                Err(Failure::bad_input(
                    "a serializable relation lives in all data centres; leave the list out, or make it linearizable",
                ))
            }
            _ => Ok(relation),
        }
    }

    /// The paper's `h_i`, of a key or of any prefix of it that has the hashed columns.
    pub fn hash(&self, key: &[u8]) -> u64 {
        let mut hashed = 0;
        if self.hash_columns as usize == self.schema.key.len() {
            hashed = key.len();
        } else {
            for kind in self.schema.key_types().take(self.hash_columns as usize) {
                hashed += key::column_len(kind, &key[hashed..]).unwrap_or(0);
            }
        }
        xxh3_64(&key[..hashed])
    }

    pub fn fragment_of(&self, key: &[u8]) -> u32 {
        self.placement.fragment_of(self.hash(key))
    }

    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        ShardId { relation: self.id, index: self.placement.shard_of(self.fragment_of(key)) }
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        let relation = self.id;
        (0..self.placement.shard_count()).map(move |index| ShardId { relation, index })
    }

    pub fn requirement(
        &self,
        policy: &Policy,
        layout: &Layout,
        home: DcId,
    ) -> Result<Requirement, Failure> {
        Requirement::new(policy, &self.placement, layout, home)
    }

    /// Refuses a request's own policy where the relation's guarantee rests on fixed ones.
    pub fn check_override(&self, policy: Option<&Policy>) -> Result<(), Failure> {
        match (self.guarantee, policy) {
            (Guarantee::Tunable, _) | (_, None) => Ok(()),
            (guarantee, Some(policy)) => Err(Failure::bad_input(format!(
                "{} is {guarantee}, so a request can't choose the policy {policy}; \
                 leave the policy out, or use a tunable relation",
                self.name
            ))),
        }
    }
}

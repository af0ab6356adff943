//! Relations: what a user asks for, and what the catalog keeps.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};
use xxhash_rust::xxh3::xxh3_64;

use crate::failure::excerpt;
use crate::layout::check_name;
use crate::{
    Column, ColumnType, CopySet, DcId, Failure, Layout, Placement, Policy, Requirement, Schema,
    Shard, ShardAt, ShardId, key, limits, overlap,
};

/// The version of the catalog that first had the relation, so it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RelationId(pub u32);

/// The hidden relation that remembers requests by their ids.
pub const RECEIPTS: RelationId = RelationId(u32::MAX);

/// The paper's `h_i`, for whoever has no catalog. These are the types of the hashed columns, or none
/// if all are hashed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyHash(Vec<ColumnType>);

impl KeyHash {
    pub fn of(&self, key: &[u8]) -> u64 {
        if self.0.is_empty() { xxh3_64(key) } else { hash_columns(self.0.iter().copied(), key) }
    }
}

fn hash_columns(types: impl Iterator<Item = ColumnType>, key: &[u8]) -> u64 {
    let hashed = types.fold(0, |at, kind| at + key::column_len(kind, &key[at..]).unwrap_or(0));
    xxh3_64(&key[..hashed])
}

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
        let dcs = find_dcs(&self.dcs, layout)?;
        let (replicas, fragments) = (self.replicas.unwrap_or(1), self.fragments.unwrap_or(64));
        check_shape(&dcs, replicas, fragments, layout)?;
        Ok(Placement::even(layout, dcs, replicas as u8, fragments, id.0.saturating_sub(1)))
    }
}

/// No names mean all that may be given rows.
pub(crate) fn find_dcs(names: &[String], layout: &Layout) -> Result<Vec<DcId>, Failure> {
    let mut dcs: Vec<DcId> =
        names.iter().map(|name| layout.find_dc(name)).collect::<Result<_, _>>()?;
    dcs.sort();
    if let Some(pair) = dcs.windows(2).find(|pair| pair[0] == pair[1]) {
        let why = format!("data centre {} is listed twice", layout.dc_name(pair[0]));
        return Err(Failure::bad_input(why));
    }
    Ok(if dcs.is_empty() { layout.open_dcs().collect() } else { dcs })
}

pub(crate) fn check_shape(
    dcs: &[DcId],
    replicas: u32,
    fragments: u32,
    layout: &Layout,
) -> Result<(), Failure> {
    if replicas == 0 || fragments == 0 {
        return Err(Failure::bad_input("replicas and fragments must each be at least 1"));
    }
    for &dc in dcs {
        let (name, open) = (layout.dc_name(dc), layout.open_nodes_in(dc).count());
        if open < replicas as usize {
            let others = match layout.nodes_in(dc).count() - open {
                0 => String::new(),
                others => format!(", and {others} more still joining or leaving"),
            };
            return Err(Failure::bad_input(format!(
                "{replicas} replicas need as many nodes in each data centre, and {name} has {open}{others}; add nodes or servers there, or take fewer replicas"
            )));
        }
    }
    limits::FRAGMENTS.check(fragments as usize)?;
    limits::COPIES.check(dcs.len() * replicas as usize)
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
        relation.check_guarantee(layout)?;
        relation.check_dcs(layout)?;
        Ok(relation)
    }

    /// The receipts of a layout with so many `voters`. Format 1 stores no placement for them, and
    /// relies on this one.
    pub fn receipts(layout: &Layout, voters: usize) -> Self {
        let key = vec![Column::new("id", ColumnType::Bytes)];
        let (dcs, replicas) = Self::receipts_shape(layout, voters);
        Self {
            id: RECEIPTS,
            name: "request_ids".to_owned(),
            schema: Schema::new(key, Vec::new()),
            guarantee: Guarantee::Serializable,
            hash_columns: 1,
            read: Policy::QUORUM,
            write: Policy::QUORUM,
            placement: Placement::even(layout, dcs, replicas, 64, RECEIPTS.0 - 1),
        }
    }

    /// Where the nodes allow, a copy for each voter and at least three, so they outlast what the log does.
    pub(crate) fn receipts_shape(layout: &Layout, voters: usize) -> (Vec<DcId>, u8) {
        let dcs: Vec<DcId> = layout.open_dcs().collect();
        let fewest_nodes =
            dcs.iter().map(|&dc| layout.open_nodes_in(dc).count()).min().unwrap_or(1);
        let replicas = voters.max(3).div_ceil(dcs.len().max(1)).min(fewest_nodes);
        (dcs, replicas as u8)
    }

    /// Refuses a wanted placement in which its policies or its guarantee can't hold.
    pub(crate) fn check_guarantee(&self, layout: &Layout) -> Result<(), Failure> {
        let overlapping = overlap(&self.read, &self.write, &self.placement.wanted(), layout)?;
        match self.guarantee {
            Guarantee::Linearizable if !overlapping => Err(Failure::bad_input(format!(
                "a linearizable relation needs policies that overlap, and read {} can miss every copy of write {}; \
                 use quorum for both, or make it tunable",
                self.read, self.write
            ))),
            Guarantee::Serializable
                if self.read != Policy::QUORUM || self.write != Policy::QUORUM =>
            {
                Err(Failure::bad_input(
                    "a serializable relation takes no policies, since it always needs a majority of the \
                     voters; leave them out, or make it tunable",
                ))
            }
            _ => Ok(()),
        }
    }

    /// Refuses data centres that one outage would keep from cutting the log.
    pub(crate) fn check_dcs(&self, layout: &Layout) -> Result<(), Failure> {
        if self.is_ordered() && self.placement.dcs().len() < layout.open_dcs().count().min(3) {
            return Err(Failure::bad_input(
                "a serializable relation lives in three data centres or more, or in all if there are fewer; \
                 list more, or make it linearizable",
            ));
        }
        Ok(())
    }

    /// The read and the write policy, and then each earlier pair that some home may still go by.
    pub fn policies_in_force(&self) -> impl Iterator<Item = (&Policy, &Policy)> {
        let former = self.placement.former_policies().iter().map(|(read, write)| (read, write));
        [(&self.read, &self.write)].into_iter().chain(former)
    }

    /// The paper's `h_i`, of a key or of any prefix of it that has the hashed columns.
    pub fn hash(&self, key: &[u8]) -> u64 {
        if self.hash_columns as usize == self.schema.key.len() {
            return xxh3_64(key);
        }
        hash_columns(self.schema.key_types().take(self.hash_columns as usize), key)
    }

    pub fn key_hash(&self) -> KeyHash {
        let hashed = self.hash_columns as usize % self.schema.key.len();
        KeyHash(self.schema.key_types().take(hashed).collect())
    }

    pub fn is_ordered(&self) -> bool {
        self.guarantee == Guarantee::Serializable
    }

    pub fn fragment_of(&self, key: &[u8]) -> u32 {
        self.placement.fragment_of(self.hash(key))
    }

    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        self.at(self.shard_with(key)).id
    }

    pub fn shard_with(&self, key: &[u8]) -> &Shard {
        &self.placement.shards()[self.placement.place_of(self.hash(key))]
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> {
        self.placement.shards().iter().map(|shard| self.at(shard).id)
    }

    /// How requests name one of its shards.
    pub fn at(&self, shard: &Shard) -> ShardAt {
        ShardAt { id: ShardId { relation: self.id, index: shard.index }, stage: shard.stage }
    }

    /// Groups items by the shard of their key, each group in the order given.
    pub fn by_shard<T>(
        &self,
        items: Vec<T>,
        key: impl Fn(&T) -> &[u8],
    ) -> SmallVec<[(&Shard, Vec<T>); 1]> {
        if let [only] = &items[..] {
            return smallvec![(self.shard_with(key(only)), items)];
        }
        let shards = self.placement.shards().iter();
        let mut groups: SmallVec<[(&Shard, Vec<T>); 1]> =
            shards.map(|shard| (shard, Vec::new())).collect();
        for item in items {
            groups[self.placement.place_of(self.hash(key(&item)))].1.push(item);
        }
        groups.retain(|(_, items)| !items.is_empty());
        groups
    }

    /// Whether the copies of a shard that are gone could have been the only ones with a write that was
    /// acknowledged at the relation's own policy.
    pub fn may_have_lost(&self, shard: &Shard, layout: &Layout) -> bool {
        let set = shard.serving();
        let gone: CopySet =
            set.all().iter().filter(|&copy| !layout.contains(shard.copies()[copy])).collect();
        let acknowledged = |&(home, _): &(DcId, CopySet)| {
            Requirement::new(&self.write, set, layout, home).is_ok_and(|need| need.met_by(gone))
        };
        gone == set.all() || (!self.is_ordered() && set.by_dc().iter().any(acknowledged))
    }

    /// What a policy asks of each shard once no move is left.
    pub fn requirement(
        &self,
        policy: &Policy,
        layout: &Layout,
        home: DcId,
    ) -> Result<Requirement, Failure> {
        Requirement::new(policy, &self.placement.wanted(), layout, home)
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

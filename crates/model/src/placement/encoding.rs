//! A placement that has never changed is encoded as format 1 has it: its data centres, replicas and
//! fragments, and each shard's first fragment and copies. Any other begins with no data centres.

use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Placement, Shard};
use crate::catalog::next_field;
use crate::{DcId, NodeId};

const MOST_FIELDS: usize = 4;

#[derive(Serialize, Deserialize)]
struct AsCreated {
    dcs: Vec<DcId>,
    replicas: u8,
    fragments: u32,
    shards: Vec<Run>,
}

#[derive(Serialize, Deserialize)]
struct Run {
    first_fragment: u32,
    copies: Vec<NodeId>,
}

impl From<AsCreated> for Placement {
    fn from(AsCreated { dcs, replicas, fragments, shards }: AsCreated) -> Self {
        let runs: Vec<_> = shards.into_iter().map(|run| (run.first_fragment, run.copies)).collect();
        Self::as_created(dcs, replicas, fragments, &runs)
    }
}

impl Serialize for Placement {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let (Self { dcs, replicas, fragments, shards, indexes, former_policies }, wanted) =
            (self, self.wanted());
        let is_as_created =
            |shard: &Shard| shard.stage == 0 && shard.is_settled() && *shard.serving() == wanted;
        if !shards.iter().all(is_as_created) {
            let none: &[DcId] = &[];
            return (none, (dcs, replicas, fragments, shards, indexes, former_policies))
                .serialize(output);
        }
        let run = |shard: &Shard| Run {
            first_fragment: shard.fragments.start,
            copies: shard.copies().to_vec(),
        };
        let (dcs, shards) = (dcs.clone(), shards.iter().map(run).collect());
        AsCreated { dcs, replicas: *replicas, fragments: *fragments, shards }.serialize(output)
    }
}

impl<'de> Deserialize<'de> for Placement {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        // JSON only ever holds the catalog with which a cluster formed.
        if input.is_human_readable() {
            AsCreated::deserialize(input).map(Self::from)
        } else {
            input.deserialize_tuple(MOST_FIELDS, EitherForm)
        }
    }
}

struct EitherForm;

impl<'de> Visitor<'de> for EitherForm {
    type Value = Placement;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a placement")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Placement, A::Error> {
        let dcs: Vec<DcId> = next_field(&mut fields)?;
        if dcs.is_empty() {
            let (dcs, replicas, fragments, shards, indexes, former_policies) =
                next_field(&mut fields)?;
            return Ok(Placement { dcs, replicas, fragments, shards, indexes, former_policies });
        }
        let (replicas, fragments, shards) = next_field(&mut fields)?;
        if !(1..=crate::limits::COPIES.max).contains(&(dcs.len() * usize::from(replicas))) {
            return Err(Error::custom("a placement has no copies, or too many"));
        }
        Ok(AsCreated { dcs, replicas, fragments, shards }.into())
    }
}

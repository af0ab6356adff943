//! Whether the disks have room for what moves would write to them.

use std::collections::BTreeMap;
use std::ops::Range;

use quorate_model::limits::MIB;
use quorate_model::{Failure, Layout, NodeId, Reason, Relation, Shard, ShardId};

use crate::Survey;

/// As of one survey. What it does not know is taken to fit.
#[derive(Clone, Default)]
pub struct Headroom {
    spare: BTreeMap<NodeId, u64>,
    sizes: BTreeMap<ShardId, u64>,
}

impl Headroom {
    pub fn of(survey: &Survey) -> Self {
        let mut spare = BTreeMap::new();
        for (&server, own) in &survey.0 {
            let Ok(details) = &own.details else { continue };
            for ((report, bytes), index) in
                details.report.nodes.iter().zip(&details.spare_bytes).zip(0..)
            {
                let bytes = if report.full { Some(0) } else { *bytes };
                spare.extend(bytes.map(|bytes| (NodeId { server, index }, bytes)));
            }
        }
        let sizes = survey.shards().into_iter();
        Self { spare, sizes: sizes.filter_map(|(id, own)| Some((id, own.size?.bytes))).collect() }
    }

    /// Of one copy. Hashing deals rows out evenly, so any shard's size tells that of the others.
    pub fn bytes_of(&self, relation: &Relation, fragments: &Range<u32>) -> u64 {
        let known = relation.placement.shards().iter().filter_map(|shard| {
            Some((self.sizes.get(&relation.at(shard).id)?, shard.fragments.len() as u64))
        });
        let (bytes, count) = known.fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
        bytes / count.max(1) * fragments.len() as u64
    }

    /// Sets room aside on each of some nodes, or on none.
    pub fn take(&mut self, nodes: &[NodeId], bytes: u64, layout: &Layout) -> Result<(), Failure> {
        for node in nodes {
            if let Some(spare) = self.spare.get(node).filter(|&&spare| bytes >= spare) {
                let (name, mib) = (layout.node_name(*node), MIB as u64);
                let why = format!(
                    "{name} would get about {} MiB more, and its disk has room for {} MiB",
                    bytes.div_ceil(mib),
                    spare / mib
                );
                return Err(Failure::new(Reason::DiskFull, why));
            }
        }
        for node in nodes {
            self.spare.entry(*node).and_modify(|spare| *spare -= bytes);
        }
        Ok(())
    }

    /// If a shard is to be split, each copy holds its rows twice for a while.
    pub fn take_for_split(
        &mut self,
        relation: &Relation,
        shard: &Shard,
        layout: &Layout,
    ) -> Result<(), Failure> {
        if shard.plan.len() < 2 {
            return Ok(());
        }
        let bytes = self.bytes_of(relation, &shard.fragments);
        self.take(shard.copies(), bytes, layout).map_err(|why| why.within("to split a shard"))
    }
}

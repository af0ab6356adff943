//! What stands in for a node that has yet to be opened, or has been removed.

use std::collections::BTreeMap;

use quorate_model::ShardId;
use quorate_storage::Node;
use quorate_storage::node::{Health, NodeReport, Progress, Refusal, ReplyTo, Request};

pub(super) struct Absent;

impl Node for Absent {
    fn submit(&self, _: Request, reply: ReplyTo) {
        reply(Refusal::Unreachable.into());
    }

    fn admits(&self, _: ShardId, _: bool) -> Result<(), Refusal> {
        Err(Refusal::Unreachable)
    }

    fn report(&self) -> NodeReport {
        NodeReport {
            health: Health::Failed,
            trouble: "it is not open".to_owned(),
            ..NodeReport::default()
        }
    }

    fn progress(&self) -> Option<u64> {
        None
    }

    fn progress_with(&self, _: ShardId) -> Progress {
        Progress::default()
    }

    fn spare_bytes(&self) -> Option<u64> {
        None
    }

    fn shards(&self) -> BTreeMap<ShardId, bool> {
        BTreeMap::new()
    }
}

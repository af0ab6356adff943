//! When a shard's rows are as safe on its nodes as they are in the log.

use quorate_model::voters::majority;
use quorate_model::{Layout, NodeId};

/// Whether the copies that `count` are in most of their data centres, and on as many servers as a majority of
/// the `voters`. If the shard has too few servers for that, most of them will do.
pub(crate) fn is_durable(
    layout: &Layout,
    voters: usize,
    copies: &[NodeId],
    counts: impl Fn(NodeId) -> bool,
) -> bool {
    let counted = || copies.iter().filter(|&&node| counts(node));
    let servers = distinct(copies.iter().map(|node| node.server)).min(voters);
    distinct(counted().map(|node| layout.dc_of(node.server)))
        >= majority(distinct(copies.iter().map(|node| layout.dc_of(node.server))))
        && distinct(counted().map(|node| node.server)) >= majority(servers)
}

fn distinct<T: Ord>(items: impl Iterator<Item = T>) -> usize {
    items.collect::<std::collections::BTreeSet<T>>().len()
}

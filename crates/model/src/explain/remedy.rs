//! The search for the cheapest policies that have some property.

use std::cmp::Reverse;

use super::{Choice, Demand, Site};
use crate::{Fraction, Guarantee, Policy};

pub(super) type Candidate = (Policy, Demand);

/// `present`, and then the policies that wait for no fewer copies and data centres, so that no advice
/// makes a write less durable. They name only data centres that the choice already does.
pub(super) fn stricter(site: Site<'_>, choice: &Choice, present: &Policy) -> Vec<Candidate> {
    let replicas = site.placement.replicas();
    let mut policies = vec![present.clone(), Policy::All, Policy::QUORUM];
    policies.extend(Policy::PLAIN);
    policies.extend(fractions(site.copies.all().count()).map(Policy::Quorum));
    policies.extend(fractions(replicas).map(Policy::EachQuorum));
    policies.extend(fractions(replicas).map(|q| Policy::LocalQuorum(q, None)));
    for named in [&choice.read, &choice.write] {
        if let Policy::LocalOne(Some(dc)) | Policy::LocalQuorum(_, Some(dc)) = named {
            let local = policies.iter().filter(|policy| policy.follows_home());
            policies.extend(local.map(|policy| policy.pinned_to(dc)).collect::<Vec<_>>());
        }
    }
    let priced = policies.into_iter().filter_map(|policy| {
        let demand = Demand::of(&site.requirement(&policy).ok()?, site.placement);
        Some((policy, demand))
    });
    let mut candidates: Vec<Candidate> = priced.collect();
    if let Some((_, least)) = candidates.first().cloned() {
        candidates.retain(|(_, demand)| demand.copies >= least.copies && demand.dcs >= least.dcs);
    }
    candidates
}

/// A fraction for each number of copies out of `n` that a quorum can need.
fn fractions(n: u32) -> impl Iterator<Item = Fraction> {
    let n = u64::from(n);
    (2..n)
        .map(move |below| (below - 1, n))
        .chain([(1, 1), (1, n + 1)])
        .filter_map(|(numerator, denominator)| Fraction::new(numerator, denominator))
}

/// Of the pairs that are `good`, and that keep most of the present pair's tolerance of losses, the one
/// with the fewest copies in all. Each list begins with the present policy.
pub(super) fn cheapest(
    reads: &[Candidate],
    writes: &[Candidate],
    good: impl Fn(&Policy, &Policy) -> bool,
) -> Option<Choice> {
    let tolerance = |read: &Demand, write: &Demand| {
        (read.survives_dcs.min(write.survives_dcs), read.survives_nodes.min(write.survives_nodes))
    };
    let (present_dcs, present_nodes) = tolerance(&reads.first()?.1, &writes.first()?.1);
    let mut pairs: Vec<(usize, usize)> =
        (0..reads.len()).flat_map(|r| (0..writes.len()).map(move |w| (r, w))).collect();
    pairs.sort_by_cached_key(|&(r, w)| {
        let (read, write) = (&reads[r].1, &writes[w].1);
        let (dcs, nodes) = tolerance(read, write);
        (
            Reverse((dcs.min(present_dcs), nodes.min(present_nodes))),
            read.copies + write.copies,
            Reverse(nodes),
            r != 0 && w != 0,
            read.copies,
        )
    });
    let mut policies = pairs.into_iter().map(|(r, w)| (&reads[r].0, &writes[w].0));
    let (read, write) = policies.find(|(read, write)| good(read, write))?;
    Some(Choice { guarantee: Guarantee::Tunable, read: read.clone(), write: write.clone() })
}

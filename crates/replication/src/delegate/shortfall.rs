//! Says why a policy was not met, and what could be.

use quorate_model::{
    CopyCount, CopySet, Failure, Guarantee, Policy, Reason, ReplicaSet, Requirement, Shard,
    Verdict, sufficient,
};
use quorate_storage::node::{Answer, Op, Refusal};

use super::round::{Goal, Round};
use crate::replicas::Access;

impl Goal<'_> {
    /// The alive copies of a shard, unless they are too few for the policy.
    pub fn check_alive(&self, shard: &Shard, access: Access) -> Result<CopySet, Failure> {
        let dead = self.dead_copies(shard, access);
        let alive = shard.all() - dead.iter().map(|(copy, _)| *copy).collect();
        if self.requirement(shard)?.met_by(alive) {
            return Ok(alive);
        }
        Err(self.failure(
            shard,
            access != Access::Read,
            alive,
            &dead,
            ["is reachable", "are reachable"],
        ))
    }

    fn dead_copies(&self, shard: &Shard, access: Access) -> Vec<(usize, Refusal)> {
        let copies = shard.copies().iter().enumerate();
        copies
            .filter_map(|(copy, &node)| {
                Some((
                    copy,
                    self.home.replicas.alive_for(node, self.relation.at(shard).id, access).err()?,
                ))
            })
            .collect()
    }

    fn requirement_in(&self, set: &ReplicaSet) -> Option<Requirement> {
        let membership = &self.home.membership;
        Requirement::new(self.policy, set, membership.layout(), membership.home()).ok()
    }

    /// How many copies of a set the policy needs in all, and each data centre's part.
    pub fn counts(
        &self,
        shard: &Shard,
        set: &ReplicaSet,
        reached: CopySet,
        refusals: &[(usize, Refusal)],
    ) -> (u32, Vec<CopyCount>) {
        let (layout, requirement) = (self.home.membership.layout(), self.requirement_in(set));
        let needed = |within| requirement.as_ref().map_or(0, |own| own.needed_within(within));
        let count = |&(dc, within): &(_, CopySet)| {
            let notes =
                refusals.iter().filter(|(copy, _)| within.contains(*copy)).map(|(copy, why)| {
                    let node = shard.copies()[*copy];
                    match why {
                        Refusal::Unreachable if layout.name(node.server) == layout.dc_name(dc) => {
                            self.home.links.problem(node.server)
                        }
                        Refusal::Unreachable => format!(
                            "{}: {}",
                            layout.name(node.server),
                            self.home.links.problem(node.server)
                        ),
                        why => format!("{}: {why}", layout.node_name(node)),
                    }
                });
            let mut notes: Vec<String> = notes.collect();
            notes.dedup();
            CopyCount {
                dc: layout.dc_name(dc).to_owned(),
                copies: within.count(),
                needed: needed(within),
                reached: (reached & within).count(),
                note: notes.join("; "),
            }
        };
        (needed(set.all()), set.by_dc().iter().map(count).collect())
    }

    /// `did` says what the `reached` copies did, for one and for many.
    fn failure(
        &self,
        shard: &Shard,
        writing: bool,
        reached: CopySet,
        refusals: &[(usize, Refusal)],
        did: [&str; 2],
    ) -> Failure {
        // During a move it tells of the set that fell short.
        let is_met = |set, by| self.requirement_in(set).is_some_and(|own| own.met_by(by));
        let set =
            shard.other().filter(|_| is_met(shard.serving(), reached)).unwrap_or(shard.serving());
        let (needed_in_all, copies) = self.counts(shard, set, reached, refusals);
        let (needed, of, place, got) = match copies
            .iter()
            .find(|count| count.reached < count.needed)
        {
            Some(count) => (count.needed, count.copies, format!(" in {}", count.dc), count.reached),
            None => {
                (needed_in_all, set.all().count(), String::new(), (reached & set.all()).count())
            }
        };
        let tally =
            copies.iter().map(|CopyCount { dc, copies, reached, note, .. }| match note.as_str() {
                "" => format!("{dc} {reached}/{copies}"),
                note => format!("{dc} {reached}/{copies} ({note})"),
            });
        let mut message = format!(
            "{} needs {needed} of {of} copies{place}, and {got} {}\n  {}",
            self.policy,
            did[usize::from(got != 1)],
            tally.collect::<Vec<_>>().join(", ")
        );
        let fenced = |why: &Refusal| matches!(why, Refusal::Fenced(_));
        if refusals.iter().any(|(_, why)| fenced(why)) {
            message += "\n  check the clocks; if tombstones were purged while they all ran ahead, \
                        back the relation up, drop it and restore it";
        } else if self.relation.guarantee == Guarantee::Tunable {
            let mut others =
                self.home.replicas.policies_met(self.relation, &Policy::PLAIN, writing);
            others.retain(|policy| policy != self.policy);
            match &others[..] {
                [] => {}
                [only] => message += &format!("\n  {only} can be met now"),
                [first, second, ..] => {
                    message += &format!("\n  {first} and {second} can be met now")
                }
            }
        }
        // The reason is the kind of refusal without which the policy could have been met.
        let blamed = [
            (Refusal::Busy, Reason::Overloaded),
            (Refusal::Full, Reason::DiskFull),
            (Refusal::Clock, Reason::Clock),
        ];
        let reason = blamed.into_iter().find(|(kind, _)| {
            let is_kind = |why: &Refusal| why == kind || (fenced(why) && *kind == Refusal::Clock);
            let others =
                refusals.iter().filter(|(_, why)| !is_kind(why)).map(|(copy, _)| *copy).collect();
            refusals.iter().any(|(_, why)| is_kind(why)) && is_met(set, shard.all() - others)
        });
        let mut failure =
            Failure::new(reason.map_or(Reason::TooFewCopies, |(_, reason)| reason), message);
        (failure.needed, failure.copies) = (needed_in_all, copies);
        failure
    }
}

impl Round<'_> {
    /// The failure of a round that can't be met, or has `timed_out`.
    pub fn shortfall(&self, timed_out: bool) -> Failure {
        let verdict = if timed_out { Verdict::Pending } else { Verdict::Impossible };
        let part =
            self.parts.iter().find(|part| sufficient(&part.requirement, part.tally) == verdict);
        let part = part.expect("some part gave the round its verdict");
        let writing = matches!(part.op, Op::Store { .. });
        let mut refusals = part.refusals.clone();
        let mut reached = part.tally.took_part;
        if timed_out {
            refusals.extend(part.tally.awaited.iter().map(|copy| (copy, Refusal::Silent)));
        } else {
            reached |= part.tally.awaited;
        }
        let listed = reached | refusals.iter().map(|(copy, _)| *copy).collect();
        refusals.extend(
            self.goal
                .dead_copies(part.shard, if writing { Access::Write } else { Access::Read })
                .into_iter()
                .filter(|(copy, _)| !listed.contains(*copy)),
        );
        refusals.sort_by_key(|(copy, _)| *copy);
        let did = if timed_out { ["answered in time"; 2] } else { ["could take part"; 2] };
        let mut failure = self.goal.failure(part.shard, writing, reached, &refusals, did);
        if timed_out {
            failure.reason = Reason::Timeout;
        }
        failure
    }
}

/// A reply, for a trace.
pub(super) fn describe(result: &Result<Answer, Refusal>) -> String {
    match result {
        Ok(Answer::Page(page)) => {
            let tombstones =
                page.entries.iter().filter(|entry| entry.record.is_tombstone()).count();
            let rows = page.entries.len() - tombstones;
            let plural = |count: usize| if count == 1 { "" } else { "s" };
            match tombstones {
                0 => format!("{rows} row{}", plural(rows)),
                _ => format!(
                    "{rows} row{}, {tombstones} tombstone{}",
                    plural(rows),
                    plural(tombstones)
                ),
            }
        }
        Ok(_) => "synced".to_owned(),
        Err(why) => why.to_string(),
    }
}

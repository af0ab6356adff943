use proptest::prelude::*;
use quorate_model::{
    CopySet, DcId, Fraction, Layout, Policy, Relation, RelationId, RelationSpec, Tally, Verdict,
    overlap, sufficient,
};

use crate::{layout, seeded, spec};

/// A policy as text, and as its parts for the twin.
#[derive(Clone, Debug)]
struct Spelt {
    name: &'static str,
    q: (usize, usize),
    at: Option<usize>,
}

impl Spelt {
    fn policy(&self) -> Policy {
        let q = if self.name.ends_with("quorum") {
            format!("({}/{})", self.q.0, self.q.1)
        } else {
            String::new()
        };
        let at = self
            .at
            .filter(|_| self.name.starts_with("local"))
            .map(|dc| format!("@{}", ["a", "b", "c"][dc]));
        format!("{}{q}{}", self.name, at.unwrap_or_default()).parse().unwrap()
    }

    /// The definitions, written out the slow way.
    fn holds(&self, copies: u32, dcs: usize, replicas: usize, home: usize) -> bool {
        let within =
            |dc: usize| (0..replicas).filter(|k| copies >> (dc * replicas + k) & 1 == 1).count();
        let total: usize = (0..dcs).map(within).sum();
        let quorum = |count: usize, of: usize| count == of || count * self.q.1 > of * self.q.0;
        let local = self.at.unwrap_or(home);
        match self.name {
            "one" => total >= 1,
            "two" => total >= 2,
            "three" => total >= 3,
            "all" => total == dcs * replicas,
            "quorum" => quorum(total, dcs * replicas),
            "each_quorum" => (0..dcs).all(|dc| quorum(within(dc), replicas)),
            "local_one" => local < dcs && within(local) >= 1,
            _ => local < dcs && quorum(within(local), replicas),
        }
    }
}

fn any_policy() -> impl Strategy<Value = Spelt> {
    let names = prop::sample::select(Policy::PLAIN.map(|policy| policy.name()).to_vec());
    (names, 1..6_usize, 0..5_usize, prop::option::of(0..3_usize))
        .prop_map(|(name, above, extra, at)| Spelt { name, q: (above, above + extra), at })
}

fn placed(dcs: usize, replicas: usize) -> (Relation, Layout) {
    let layout = layout(&[3, 3, 3]);
    let dcs = ["a", "b", "c"][..dcs].iter().map(|&name| name.into()).collect();
    let spec = RelationSpec { dcs, replicas: Some(replicas as u32), ..spec(&["k:int"], &[]) };
    (Relation::new(RelationId(1), &spec, &layout).unwrap(), layout)
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn sufficient_agrees_with_its_naive_twin(
        spelt in any_policy(), dcs in 1..4_usize, replicas in 1..4_usize, home in 0..3_usize, took_part: u32, awaited: u32,
    ) {
        let (relation, layout) = placed(dcs, replicas);
        let all = (1 << (dcs * replicas)) - 1;
        let (took_part, awaited) = (took_part & all, awaited & all);
        let holds = |copies| spelt.holds(copies, dcs, replicas, home);
        let Ok(requirement) = relation.requirement(&spelt.policy(), &layout, DcId(home as u8)) else {
            prop_assert!(!holds(all), "a policy that can be met was refused");
            return Ok(());
        };
        prop_assert!(holds(all));
        let expected = match (holds(took_part), (0..=all).any(|more| holds(took_part | more & awaited))) {
            (true, _) => Verdict::Met,
            (false, true) => Verdict::Pending,
            (false, false) => Verdict::Impossible,
        };
        let tally = Tally { took_part: CopySet(took_part.into()), awaited: CopySet(awaited.into()) };
        prop_assert_eq!(sufficient(&requirement, tally), expected);
    }

    #[test]
    fn overlap_agrees_with_brute_force(read in any_policy(), write in any_policy(), dcs in 1..4_usize, replicas in 1..4_usize) {
        let (relation, layout) = placed(dcs, replicas);
        let all = (1 << (dcs * replicas)) - 1;
        let from_some_home = |spelt: &Spelt, copies| (0..dcs).any(|home| spelt.holds(copies, dcs, replicas, home));
        let disjoint = (0..=all).any(|copies| from_some_home(&read, copies) && from_some_home(&write, all & !copies));
        match overlap(&read.policy(), &write.policy(), &relation.placement.wanted(), &layout) {
            Ok(overlapping) => prop_assert_eq!(overlapping, !disjoint),
            Err(_) => prop_assert!(!from_some_home(&read, all) || !from_some_home(&write, all)),
        }
    }

    #[test]
    fn any_text_is_refused_or_is_a_policy_that_prints_as_itself(
        text in "(quorum|local-Quorum|one|é)?[(]?[0-9./ ]{0,22}[)]?(@[a-z]{0,2})?",
    ) {
        if let Ok(policy) = text.parse::<Policy>() {
            prop_assert_eq!(policy.to_string().parse::<Policy>().unwrap(), policy);
        }
    }
}

#[test]
fn a_quorum_needs_more_than_its_fraction_and_never_more_than_all() {
    for (n, q, need) in [
        (9, (1, 2), 5),
        (6, (1, 2), 4),
        (9, (2, 3), 7),
        (3, (1, 3), 2),
        (10, (7, 10), 8),
        (9, (1, 1), 9),
    ] {
        assert_eq!(Fraction::new(q.0, q.1).unwrap().need(n), need);
    }
}

#[test]
fn policies_are_spelt_in_any_case_with_either_separator() {
    for (text, plain) in [
        ("Each-Quorum(0.75)", "each_quorum(3/4)"),
        ("LOCAL_QUORUM(2/4)@eu", "local_quorum@eu"),
        ("quorum(1.0)", "quorum(1)"),
    ] {
        assert_eq!(text.parse::<Policy>().unwrap().to_string(), plain);
    }
    for wrong in [
        "",
        "most",
        "quorum(0)",
        "quorum(3/2)",
        "quorum(1/0)",
        "quorum(-1)",
        "quorum(",
        "one(1/2)",
        "quorum@eu",
        "local_one@",
    ] {
        assert!(wrong.parse::<Policy>().is_err(), "{wrong}");
    }
}

//! The simulator's everyday campaign.

mod consensus;
mod groups;
mod lessons;
mod paper;

use quorate_sim::{campaign, run};

#[test]
fn hundreds_of_seeds_keep_every_promise() {
    let (sum, failures) = campaign(run, 0..200, 1);
    assert!(failures.is_empty(), "{}", failures[0]);
    assert!(
        sum.acknowledged_writes > 2000 && sum.answered_reads > 2000 && sum.lost_nodes > 50,
        "{sum:?}"
    );
}

#[test]
fn the_same_seed_gives_the_same_trace() {
    let first: Vec<_> = (1000..1008).map(|seed| run(seed).unwrap()).collect();
    assert_eq!((1000..1008).map(|seed| run(seed).unwrap()).collect::<Vec<_>>(), first);
    assert!(first.windows(2).all(|pair| pair[0].trace != pair[1].trace));
}

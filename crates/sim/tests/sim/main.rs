//! The simulator's everyday campaign.

mod consensus;
mod groups;
mod lessons;
mod paper;

use quorate_sim::{campaign, census, run};

#[test]
fn sixty_seeds_keep_every_promise() {
    let (sum, failures) = campaign(run, 0..60, 1);
    assert!(failures.is_empty(), "{}", failures[0]);
    assert!(
        sum.acknowledged_writes > 1200
            && sum.answered_reads > 1200
            && sum.lost_nodes > 30
            && sum.move_steps > 100,
        "{sum:?}"
    );
}

#[test]
fn the_same_seed_gives_the_same_trace() {
    let first: Vec<_> = (1000..1008).map(|seed| run(seed).unwrap()).collect();
    assert_eq!((1000..1008).map(|seed| run(seed).unwrap()).collect::<Vec<_>>(), first);
    assert!(first.windows(2).all(|pair| pair[0].trace != pair[1].trace));
}

#[test]
fn an_idle_server_sends_no_more_in_a_cluster_twice_as_large() {
    let [small, large] = [12, 24].map(|servers| census(servers).unwrap());
    assert!(large.median < small.median * 3 / 2, "{small:?} {large:?}");
}

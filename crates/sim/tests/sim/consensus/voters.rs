//! Voters and learners.

use quorate_model::voters::Voters;
use quorate_model::{Catalog, Reason, Standing};
use tokio::time::sleep;

use super::*;

const VOTER_PATIENCE: Duration = Duration::from_secs(2);

/// Servers of one node, so many in each data centre.
fn servers(counts: &[usize]) -> Scenario {
    let shape: Vec<Vec<usize>> = counts.iter().map(|&count| vec![1; count]).collect();
    let s =
        RelationSpec { replicas: counts.iter().min().map(|&own| own as u32), ..serializable("s") };
    let options = Options { kept_log_bytes: 0, voter_patience: VOTER_PATIENCE, ..Options::new(0) };
    let calm = Scenario::calm_with_servers(&shape, &[s, spec("t")], Settings::default());
    Scenario { consensus: Some(options), ..calm }
}

impl Cluster {
    fn voters(&self, server: ServerId) -> Voters {
        self.member(server).voters()
    }

    /// Of one data centre of four: the leader, the other two voters, and the learner.
    async fn four_roles(&self) -> [ServerId; 4] {
        let [leader, one, other] = self.roles().await;
        [leader, one, other, ServerId(3)]
    }

    async fn replaced(&self, at: ServerId, voter: ServerId) {
        self.until("the voter is replaced", || !self.voters(at).contains(&voter)).await;
        self.write(at, [], 0).await.unwrap();
    }
}

#[test]
fn servers_that_die_one_after_another_leave_a_majority_while_learners_last() {
    with_cluster(servers(&[8]), async |cluster| {
        let last = ServerId(7);
        for value in 1..=5 {
            cluster.write(last, [1], value).await.unwrap();
            let victim = cluster.voters(last).into_iter().find(|&voter| voter != last).unwrap();
            cluster.kill(victim);
            sleep(3 * VOTER_PATIENCE).await;
        }
        cluster.write(last, [2], 6).await.unwrap();
        assert_eq!(cluster.values(last).await.unwrap(), [5, 6]);
    });
}

#[test]
fn the_log_is_still_cut_without_a_server_in_each_of_two_data_centres() {
    with_cluster(servers(&[3, 3, 3]), async |cluster| {
        let last = ServerId(8);
        [A, ServerId(3)].into_iter().for_each(|server| cluster.kill(server));
        cluster.write(last, 0..50, 1).await.unwrap();
        cluster.until("the log is cut", || cluster.logged(last) == 0).await;
    });
}

#[test]
fn a_leader_that_is_cut_off_with_the_learners_replaces_nobody() {
    with_cluster(servers(&[4]), async |cluster| {
        let [leader, one, other, learner] = cluster.four_roles().await;
        let before = cluster.voters(leader);
        for server in [leader, learner] {
            cluster.world.network.isolate(server, [one, other].into_iter());
        }
        sleep(5 * VOTER_PATIENCE).await;
        assert_eq!(cluster.write(learner, [1], 1).await.unwrap_err().reason, Reason::NoMajority);
        cluster.write(one, [1], 2).await.unwrap();
        assert_eq!(cluster.voters(one), before);
    });
}

#[test]
fn a_change_of_voters_ends_whenever_its_leader_dies() {
    for delay_ms in (0..60).step_by(12) {
        let slow_disks = Scenario { disk_delay: Duration::from_millis(20), ..servers(&[6]) };
        with_cluster(slow_disks, async |cluster| {
            let (leader, learner) = (cluster.leader().await, ServerId(5));
            let silent = cluster.voters(leader).into_iter().find(|&own| own != leader).unwrap();
            cluster.write(learner, [1], 1).await.unwrap();
            let before = cluster.member(leader).position().1;
            cluster.kill(silent);
            while cluster.member(leader).position().1 == before {
                sleep(Duration::from_millis(1)).await;
            }
            sleep(Duration::from_millis(delay_ms)).await;

            cluster.kill(leader);
            sleep(Duration::from_secs(2)).await;
            cluster.write(learner, [2], 2).await.unwrap();
            cluster.world.restart(leader).await;
            cluster.replaced(learner, silent).await;
            cluster.world.restart(silent).await;
            let agree = || (0..6).all(|id| cluster.voters(ServerId(id)) == cluster.voters(learner));
            cluster.until("all agree on the voters", agree).await;
            assert_eq!(cluster.values(silent).await.unwrap(), [1, 2]);
        });
    }
}

#[test]
fn a_wiped_voter_waits_for_the_newest_voters_and_not_for_the_first() {
    with_cluster(servers(&[4]), async |cluster| {
        let [leader, gone, wiped, _] = cluster.four_roles().await;
        cluster.kill(gone);
        cluster.replaced(leader, gone).await;
        cluster.wipe(wiped).await;
        cluster.until("it has its log again", || !cluster.problems(wiped).contains("lost")).await;

        cluster.kill(leader);
        cluster.write(wiped, [1], 1).await.unwrap();
    });
}

#[test]
fn a_wiped_voter_that_takes_itself_for_a_learner_helps_no_deposed_leader() {
    with_cluster(servers(&[4]), async |cluster| {
        let ([first, gone, other, wiped], network) =
            (cluster.four_roles().await, &cluster.world.network);
        cluster.kill(gone);
        cluster.replaced(first, gone).await;
        let leader = cluster.leader_at(wiped).await;
        let witness = if leader == first { other } else { first };

        // The witness and the new voter go on without the leader, and only the witness remembers.
        network.isolate(leader, [witness, wiped].into_iter());
        sleep(Duration::from_secs(3)).await;
        cluster.write(wiped, [1], 2).await.unwrap();
        network.isolate(witness, [wiped].into_iter());
        cluster.wipe(wiped).await;
        sleep(Duration::from_millis(200)).await;
        network.mend();
        network.isolate(witness, [leader, wiped].into_iter());

        for _ in 0..20 {
            assert!(cluster.write(leader, [1], 1).await.is_err());
            sleep(Duration::from_millis(100)).await;
        }
        network.mend();
        sleep(Duration::from_secs(3)).await;
        assert_eq!(cluster.get(leader, 1).await, Ok(Some(2)));
    });
}

#[test]
fn after_the_voters_lose_their_logs_the_indexes_that_a_learner_applied_are_not_used_again() {
    with_cluster(servers(&[4]), async |cluster| {
        let learner = ServerId(3);
        for value in 1..=5 {
            cluster.write(A, [1], value).await.unwrap();
        }
        sleep(Duration::from_secs(1)).await;
        [A, B, C].into_iter().for_each(|voter| cluster.kill(voter));
        for voter in [A, B, C] {
            cluster.wipe(voter).await;
        }
        futures::future::join_all([A, B, C].map(|voter| accept_when_asked(cluster, voter))).await;

        cluster.write(learner, [2], 6).await.unwrap();
        accept_when_asked(cluster, learner).await;
        cluster.whole().await;
        assert_eq!(cluster.values(A).await.unwrap(), [5, 6]);
    });
}

#[test]
fn the_feature_level_rises_only_once_every_server_has_said_that_it_can_read_it() {
    let mut upgraded = Scenario { catalog: Catalog::default(), ..scenario(&[1, 1, 1]) };
    upgraded.catalog.create(&serializable("s"), &upgraded.layout).unwrap();
    with_cluster(upgraded, async |cluster| {
        let level = || cluster.world.home(A).unwrap().server.catalog.current().level();
        cluster.kill(C);
        cluster.write(A, [1], 1).await.unwrap();
        sleep(Duration::from_secs(3)).await;
        assert_eq!(level(), 1);

        cluster.world.restart(C).await;
        cluster.until("the level rises", || level() == Catalog::LATEST_LEVEL).await;
        assert_eq!(cluster.get(C, 1).await, Ok(Some(1)));
    });
}

#[test]
fn a_server_that_is_given_up_just_as_it_is_to_get_a_vote_gets_none() {
    for delay_ms in (0..1000).step_by(100) {
        let slow_disks = Scenario { disk_delay: Duration::from_millis(150), ..servers(&[1]) };
        with_cluster(slow_disks, async |cluster| {
            let added = cluster.add("b").await;
            let is_member = || cluster.world.layout().standing(added) == Standing::Member;
            cluster.until("it is admitted", is_member).await;
            sleep(Duration::from_millis(delay_ms)).await;
            if cluster.ask_at(A, cluster.removal(added, true)).await.is_ok() {
                cluster.kill(added);
            }
            sleep(2 * VOTER_PATIENCE).await;
            cluster.write(A, [1], 1).await.unwrap();
        });
    }
}

#[test]
fn a_server_that_is_rolled_back_to_when_it_was_the_only_voter_gives_up_what_it_then_logs() {
    with_cluster(servers(&[1]), async |cluster| {
        cluster.write(A, [1], 1).await.unwrap();
        let added = [cluster.announce("b").await, cluster.announce("c").await];
        sleep(Duration::from_secs(2)).await;
        let backup = cluster.world.machine(A).disks.copy();
        for server in added {
            cluster.world.restart(server).await;
        }
        cluster.until("all vote", || cluster.voters(A).len() == 3).await;
        cluster.settled().await;

        cluster.kill(A);
        cluster.world.network.isolate(A, added.into_iter());
        cluster.world.machine(A).disks = backup;
        cluster.world.restart(A).await;
        sleep(Duration::from_secs(3)).await;
        cluster.world.network.mend();
        let has_rejoined =
            || cluster.voters(A).len() == 3 && !cluster.problems(A).contains("majority");
        let has_rejoined = cluster.world.within(PATIENCE, has_rejoined).await;
        assert!(has_rejoined, "{:?} {}", cluster.voters(A), cluster.problems(A));
    });
}

#[test]
fn such_a_server_does_not_outvote_the_only_other_voter_with_what_it_then_logs() {
    with_cluster(servers(&[1]), async |cluster| {
        cluster.write(A, [1], 1).await.unwrap();
        let added = cluster.announce("b").await;
        sleep(Duration::from_secs(2)).await;
        let backup = cluster.world.machine(A).disks.copy();
        cluster.world.restart(added).await;
        cluster.until("both vote", || cluster.voters(A).len() == 2).await;
        cluster.ask(super::layout::place("s", &["a", "b"], 1)).await;
        cluster.settled().await;
        cluster.write(A, [1], 2).await.unwrap();
        sleep(Duration::from_secs(1)).await;

        cluster.kill(A);
        cluster.world.network.isolate(A, [added].into_iter());
        cluster.world.machine(A).disks = backup;
        cluster.world.restart(A).await;
        sleep(Duration::from_secs(3)).await;
        cluster.world.network.mend();
        sleep(Duration::from_secs(10)).await;
        assert_eq!(cluster.values(A).await.unwrap(), [2]);
    });
}

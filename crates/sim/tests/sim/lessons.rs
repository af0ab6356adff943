//! What failing seeds have taught, as scripts. A seed's run changes with the code, and these don't.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_model::ServerId;
use quorate_replication::Settings;
use quorate_replication::message::Message;
use quorate_sim::dice::Dice;
use quorate_sim::paused;
use quorate_sim::scenario::{Scenario, spec};
use quorate_sim::world::World;
use tokio::time::sleep;

const A: ServerId = ServerId(0);
const B: ServerId = ServerId(1);
const YEAR_US: i64 = 31_536_000_000_000;

async fn pair() -> Arc<World> {
    let settings = Settings { max_skew: Duration::from_millis(400), ..Settings::default() };
    World::start(Scenario::calm(&[1, 1], &[spec("r")], settings), Dice::new(0)).await
}

fn set_jump(world: &World, server: ServerId, jump_us: i64) {
    world.machine(server).clock.jump_us.store(jump_us, Relaxed);
}

fn trusts_its_clock(world: &World, server: ServerId) -> bool {
    world.home(server).unwrap().server.clock.trusted_now().is_ok()
}

#[test]
fn an_old_reading_of_a_mended_clock_confirms_no_jump() {
    paused(async {
        let world = pair().await;
        set_jump(&world, B, YEAR_US);
        sleep(Duration::from_secs(1)).await;
        world.network.cut(B, A);
        set_jump(&world, B, 0);
        set_jump(&world, A, YEAR_US);
        assert!(!world.within(Duration::from_secs(10), || trusts_its_clock(&world, A)).await);
    });
}

#[test]
fn a_jump_that_a_majority_keeps_to_is_confirmed() {
    paused(async {
        let world = pair().await;
        [A, B].into_iter().for_each(|server| set_jump(&world, server, YEAR_US));
        assert!(!trusts_its_clock(&world, A));
        assert!(world.within(Duration::from_secs(10), || trusts_its_clock(&world, A)).await);
    });
}

#[test]
fn a_slow_first_answer_is_not_taken_for_a_wrong_clock() {
    paused(async {
        let world = pair().await;
        world.network.hold(|packet| matches!(packet.message, Message::Pong { .. }));
        world.crash(A);
        world.restart(A).await;
        sleep(Duration::from_millis(100)).await;
        world.network.cut(A, B);
        sleep(Duration::from_millis(1500)).await;
        assert!(world.network.release(|packet| packet.to == A) > 0);
        assert!(world.home(A).unwrap().server.links.reaches(B) && trusts_its_clock(&world, A));
    });
}

#[test]
fn a_peer_that_knows_its_clock_jumped_puts_no_fresh_start_in_doubt() {
    paused(async {
        let world = pair().await;
        set_jump(&world, B, -YEAR_US);
        world.crash(A);
        world.restart(A).await;
        assert!(!world.within(Duration::from_secs(5), || !trusts_its_clock(&world, A)).await);
    });
}

#[test]
fn a_fresh_start_does_not_yield_to_a_majority_that_knows_its_clocks_jumped() {
    paused(async {
        let scenario = Scenario::calm(&[1, 1, 1], &[spec("r")], Settings::default());
        let world = World::start(scenario, Dice::new(0)).await;
        [B, ServerId(2)].into_iter().for_each(|server| set_jump(&world, server, -YEAR_US));
        world.crash(A);
        world.restart(A).await;
        assert!(!world.within(Duration::from_secs(2), || !trusts_its_clock(&world, A)).await);
        assert!(world.within(Duration::from_secs(10), || !trusts_its_clock(&world, A)).await);
    });
}

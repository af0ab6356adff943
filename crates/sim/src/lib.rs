//! A seeded simulator for the production replication and consensus code.
//!
//! One seed decides a layout, a workload, a schedule of faults and every delay, and the run happens
//! on tokio's paused clock in one thread. Only the engine, the network, the wall clock and the
//! threads are replaced. So a seed gives the same trace every time, and a failure can be replayed.

mod bay;
mod campaign;
mod census;
pub mod dice;
mod drills;
mod history;
pub mod interceptor;
mod judge;
mod nemesis;
pub mod network;
mod operator;
mod ordered;
pub mod paper;
mod rows;
mod runner;
pub mod scenario;
mod settle;
mod spy;
pub mod watchers;
mod workload;
pub mod world;

use std::cell::Cell;
use std::sync::{Arc, Once};

pub use campaign::{Failed, campaign};
pub use census::{Census, census};
use futures::future::{join, join4};

use crate::dice::Dice;
use crate::history::History;
use crate::scenario::Scenario;
use crate::world::World;

/// What a sound run did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    /// A hash of every delivery and every answer, with their times.
    pub trace: u64,
    pub acknowledged_writes: usize,
    pub answered_reads: usize,
    /// Transactions, reads and changes to the catalog that consensus answered.
    pub ordered_requests: usize,
    pub lost_nodes: usize,
    /// Changes to the placements of relations.
    pub move_steps: usize,
    pub mirrors: usize,
    /// Those that were never told of a gap.
    pub unbroken_mirrors: usize,
}

/// Runs `work` on a paused clock, which jumps ahead whenever all tasks wait. It panics if any task
/// did, which tokio would keep to that task.
pub fn paused<T>(work: impl Future<Output = T>) -> T {
    thread_local!(static PANICKED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICKED.set(true);
            report(panic);
        }));
    });
    PANICKED.set(false);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let result =
        runtime.expect("a runtime without threads or sockets can always be built").block_on(work);
    assert!(!PANICKED.get(), "a task panicked");
    result
}

/// Runs one seed. The error says which promise was broken.
pub fn run(seed: u64) -> Result<Run, String> {
    simulate(seed, false)
}

/// The same, with serializable relations and changes to the catalog besides.
pub fn run_with_consensus(seed: u64) -> Result<Run, String> {
    simulate(seed, true)
}

/// [`run`] or [`run_with_consensus`].
pub type Simulation = fn(u64) -> Result<Run, String>;

fn simulate(seed: u64, consensus: bool) -> Result<Run, String> {
    paused(async {
        let dice = Dice::new(seed);
        let mut scenario = Scenario::random(&dice);
        scenario.changes_layout = !dice.one_in(3);
        if consensus || scenario.changes_layout {
            scenario.add_raft(&dice);
        }
        if consensus {
            scenario.add_transactions(&dice);
        }
        tracing::info!("{scenario}");
        let world = World::start(scenario, dice).await;
        let history = Arc::new(History::default());
        let record = ordered::Record::default();
        let is_settled = Cell::new(false);
        let work = async {
            join4(
                operator::run(&world),
                workload::run(&world, &history),
                ordered::run(&world, &record),
                nemesis::run(&world),
            )
            .await;
            let settled = settle::run(&world).await.and_then(|()| judge::no_false_alarm(&world));
            is_settled.set(true);
            settled
        };
        let (mut settled, watchers) = join(work, watchers::run(&world, &is_settled)).await;
        let (watchers, mut mirrors) = (watchers?, [0; 2]);
        if settled.is_ok() {
            mirrors = watchers::finish(&world, watchers, &record).await?;
            workload::read_everything(&world, &history).await?;
            ordered::finish(&world, &record).await?;
            settled = drills::run(&world, &history).await;
        }
        world.shut_down();
        judge::judge(&world, &history).and(record.judge()).and(settled)?;
        let (acknowledged_writes, answered_reads) = history.counts();
        Ok(Run {
            trace: world.network.trace(),
            acknowledged_writes,
            answered_reads,
            ordered_requests: record.answered(),
            mirrors: mirrors[0],
            unbroken_mirrors: mirrors[1],
            lost_nodes: world.spy.losses().len(),
            move_steps: world.spy.placements.lock().values().map(|seen| seen.len() - 1).sum(),
        })
    })
}

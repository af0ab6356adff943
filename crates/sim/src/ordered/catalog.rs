//! Clients that create and drop relations. To the checker, a name is a key that holds its relation.

use std::sync::Arc;

use quorate_checker::Request;
use quorate_consensus::Change;
use quorate_model::{Guarantee, Lifetime, Outcome, Reason, Relation, RelationSpec, Timestamp};
use quorate_replication::Write;
use tokio::time::{Instant, sleep};

use super::record::{Record, micros};
use crate::scenario::spec;
use crate::world::{Home, World, put};

pub(super) async fn run(client: u64, world: &World, record: &Record, until: Instant) {
    let dice = &world.dice;
    while Instant::now() < until {
        sleep(dice.millis(1..2000)).await;
        let _inside = world.client_lock.read().await;
        let Some(home) = world.home(dice.pick(world.layout().servers())) else { continue };
        let (name, mark) = (dice.pick(["x", "y"]), dice.one_in(2).then(|| record.fresh_value()));
        let change = match mark {
            Some(mark) => Change::CreateRelation(marked(world, name, mark).into()),
            None => Change::DropRelation(name.to_owned()),
        };
        let (called, deadline) =
            (micros(world, Instant::now()), Instant::now() + dice.millis(100..5000));
        let result = home.crashed.run_until_cancelled(home.member().change(change, deadline)).await;
        let ok = Request::ok(client, called, micros(world, Instant::now()));
        let (absent, unknown) = (None::<i64>, Request::unknown(client, called));
        let request = match (&result, mark) {
            (Some(Ok(_)), Some(mark)) => ok.with_read(name, absent).with_write(name, mark),
            (Some(Ok(dropped)), None) => {
                ok.with_read(name, dropped.as_deref().and_then(mark_of)).with_write(name, absent)
            }
            (Some(Err(why)), _) if why.reason == Reason::AlreadyExists => {
                ok.with_differs(name, absent)
            }
            (Some(Err(why)), _) if why.reason == Reason::UnknownRelation => {
                ok.with_read(name, absent)
            }
            (Some(Err(why)), _) if why.outcome == Outcome::NotApplied => continue,
            (_, Some(mark)) => unknown.with_read(name, absent).with_write(name, mark),
            (_, None) => unknown.with_differs(name, absent).with_write(name, absent),
        };
        record.add(world, request);
        if let (Some(Ok(Some(relation))), Some(mark)) = (result, mark) {
            leave_a_row(&home, relation, mark, deadline).await;
        }
    }
}

/// The name of its value column tells it from every other relation.
fn marked(world: &World, name: &str, mark: i64) -> RelationSpec {
    let guarantees = [
        Guarantee::Serializable,
        Guarantee::Serializable,
        Guarantee::Tunable,
        Guarantee::Linearizable,
    ];
    let mut spec = RelationSpec { guarantee: world.dice.pick(guarantees), ..spec(name) };
    spec.schema.value[0].name = format!("v{mark}");
    spec
}

fn mark_of(relation: &Relation) -> Option<i64> {
    relation.schema.value[0].name.strip_prefix('v')?.parse().ok()
}

/// Gives a drop something to clear away. Other clients fill the serializable relations.
async fn leave_a_row(home: &Home, relation: Arc<Relation>, value: i64, deadline: Instant) {
    if relation.guarantee != Guarantee::Serializable {
        let mutations = vec![put(&relation, 0, value, Lifetime::Forever)];
        let write = Write {
            relation,
            mutations,
            policy: None,
            after: Timestamp::ZERO,
            deadline,
            trace: false,
        };
        home.crashed.run_until_cancelled(home.server.delegates.write(write)).await;
    }
}

//! Making a backup's relation in a cluster that may have another layout.

use quorate_client::{Error, Reason, Relation, RelationSpec, Status};

use super::catalog::Changes;
use crate::output::{counted, say};

/// Creates it as `name`. The notes on what had to change call it by its name in the backup.
pub async fn create(
    changes: &Changes,
    saved: &RelationSpec,
    name: &str,
    status: &Status,
) -> Result<Relation, Error> {
    let mut spec = fit(saved, status);
    name.clone_into(&mut spec.name);
    let refusal = match changes.create(&spec).await {
        Err(error) if error.reason() == Reason::BadInput => error,
        created => return created,
    };

    (spec.read_policy, spec.write_policy) = (None, None);
    let relation = changes.create(&spec).await?;
    // What follows the cause is advice for someone who typed the policy.
    let refusal = refusal.to_string();
    let cause = refusal.split([';', '\n']).next().unwrap_or_default();
    say(format!("note: {} gets quorum for reads and writes, since here {cause}", saved.name));
    Ok(relation)
}

/// The nearest thing to `spec` that this cluster can hold.
fn fit(spec: &RelationSpec, status: &Status) -> RelationSpec {
    let (mut fitted, name) = (spec.clone(), &spec.name);
    if let Some(absent) =
        spec.dcs.iter().find(|&name| !status.dcs.iter().any(|dc| dc.name == *name))
    {
        say(format!("note: this cluster has no data centre {absent}, so {name} is placed in all"));
        fitted.dcs.clear();
    }
    let holders =
        status.dcs.iter().filter(|dc| fitted.dcs.is_empty() || fitted.dcs.contains(&dc.name));
    let nodes = holders.map(|dc| dc.nodes.len() as u32).filter(|&nodes| nodes > 0).min();
    if let Some(nodes) = nodes.filter(|&nodes| Some(nodes) < spec.replicas) {
        let replicas = counted(nodes.into(), "replica");
        say(format!("note: this cluster has too few nodes, so {name} gets {replicas}"));
        fitted.replicas = Some(nodes);
    }
    fitted
}

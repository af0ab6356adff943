//! What a restore will do with each relation, decided before any is touched.

use quorate_client::{Client, Guarantee, Policy, Relation};
use quorate_model::{Catalog, limits};

use super::catalog::has_shape_of;
use super::contents::Saved;
use super::marker::Marker;
use crate::failure::{Failure, Result};

pub enum Plan {
    Create,
    Replace,
    /// It is empty, or an earlier run of this restore began it.
    Fill(Box<Relation>),
}

pub async fn plan(
    client: &Client,
    saved: &[Saved],
    existing: &[Relation],
    marker: &Marker,
    overwrite: bool,
) -> Result<Vec<Plan>> {
    let (mut plans, mut taken) = (Vec::new(), Vec::new());
    for Saved { spec, .. } in saved {
        plans.push(match existing.iter().find(|relation| relation.name == spec.name) {
            None => Plan::Create,
            Some(_) if overwrite => Plan::Replace,
            Some(relation) => {
                let can_be_filled = has_shape_of(relation, spec)
                    && (marker.lists(relation).await? || is_vacant(client, relation).await?);
                if !can_be_filled {
                    taken.push(spec.name.as_str());
                }
                Plan::Fill(Box::new(relation.clone()))
            }
        });
    }
    if !taken.is_empty() {
        let refusal =
            Failure::bad_input(format!("a relation already exists: {}", taken.join(", ")));
        return Err(refusal
            .and("nothing was restored; --overwrite replaces it, and --relation picks others"));
    }

    let kept = existing.iter().filter(|other| !other.name.starts_with(Catalog::RESTORE_PREFIX));
    let created = plans.iter().filter(|plan| matches!(plan, Plan::Create));
    limits::RELATIONS.check(kept.count() + created.count()).map_err(|refusal| {
        Failure::from(refusal)
            .within("the backup's relations don't fit beside the cluster's")
            .and("nothing was restored; drop some, or pick fewer with --relation")
    })?;
    Ok(plans)
}

/// A cluster file may have made the relation already. Filling it overwrites nothing.
async fn is_vacant(client: &Client, relation: &Relation) -> Result<bool> {
    // Its own read policy may miss rows that were written.
    let majorities = [Policy::QUORUM, Policy::EACH_QUORUM, Policy::ALL];
    let policy =
        if majorities.contains(&relation.write_policy) { Policy::QUORUM } else { Policy::ALL };
    let policy = (relation.guarantee == Guarantee::Tunable).then_some(policy);
    Ok(client.read(&relation.name).policy(policy).limit(1).rows().into_vec().await?.is_empty())
}

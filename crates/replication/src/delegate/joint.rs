//! The delegate of a [group](super::gather). Where one row could spoil the verdict for the others,
//! each member goes on alone.

use std::sync::Arc;
use tokio::time::Instant;

use futures::future::{join, join_all};
use quorate_model::{
    Entry, Failure, Guarantee, Micros, Query, Reason, Rows, Selector, Shard, Timestamp,
};
use tokio::sync::oneshot;

use super::Delegates;
use super::gather::{Group, Member, Reader, RowSource, Terms, Writer};
use super::round::Goal;
use super::write::{Verdict, greatest_stamp};
use super::{Read, Written};
use crate::replicas::Access;

/// The peers log only the trace id of the group's first member.
fn log_joining<R, T>(members: &[Member<R, T>]) {
    for member in &members[1..] {
        tracing::debug!(trace_id = %member.trace_id, "shares the delegate of {}", members[0].trace_id);
    }
}

/// Answers all with the failure, and leaves none.
fn fail<R, T>(members: &mut Vec<Member<R, T>>, failure: &Failure) {
    members.drain(..).for_each(|member| (member.respond)(Err(failure.clone())));
}

pub(super) async fn read_alone(source: &Arc<impl RowSource>, member: Reader) {
    (member.respond)(source.read_each(&member.request).await);
}

pub(super) async fn read_jointly(source: &Arc<impl RowSource>, mut group: Group<Reader>) {
    if group.members.len() > 1 {
        read_together(source, &mut group).await;
    }
    let alone = |member: Reader| member.trace_id.follow(read_alone(source, member));
    join_all(group.members.into_iter().map(alone)).await;
}

/// Leaves in the group those that it has not answered.
async fn read_together(
    source: &Arc<impl RowSource>,
    Group { terms, deadline, members, .. }: &mut Group<Reader>,
) {
    log_joining(members);
    let keys = members.iter().filter_map(|member| member.request.query.only_key().cloned());
    let read = Read {
        relation: Arc::clone(&members[0].request.relation),
        query: Query::new(Selector::keys(keys.collect()), members.len()),
        policy: terms.policy.clone(),
        deadline: *deadline,
        trace: false,
    };
    let Rows { entries, more_after } = match source.read_each(&read).await {
        Ok((rows, _)) => rows,
        // The write-back of one row may be all that failed.
        Err(why)
            if read.relation.guarantee == Guarantee::Linearizable
                && why.reason != Reason::Timeout =>
        {
            return;
        }
        Err(why) => return fail(members, &why),
    };
    let on_page = |member: &mut Reader| {
        more_after.is_none() || member.request.query.only_key() <= more_after.as_ref()
    };
    for Member { request, respond, .. } in members.extract_if(.., on_page) {
        let place =
            entries.binary_search_by(|entry| Some(&entry.key).cmp(&request.query.only_key()));
        let entries = place.iter().map(|&place| entries[place].clone()).collect();
        respond(Ok((Rows { entries, more_after: None }, None)));
    }
}

impl Delegates {
    pub(super) async fn write_jointly(&self, mut group: Group<Writer>) {
        if group.members.len() > 1
            && let Err(why) = self.write_together(&mut group).await
            && why.reason == Reason::Timeout
            && Instant::now() >= group.deadline
        {
            fail(&mut group.members, &why);
        }
        let alone = |Member { request, trace_id, respond }: Writer| {
            trace_id.follow(self.delegate_write(request, respond))
        };
        join_all(group.members.into_iter().map(alone)).await;
    }

    /// After a failure nothing has been sent, and all are still in the group.
    async fn write_together(&self, group: &mut Group<Writer>) -> Result<(), Failure> {
        let Group { terms: Terms { shard, policy, trace, access }, deadline, members, .. } = group;
        log_joining(members);
        let relation = Arc::clone(&members[0].request.relation);
        let shard =
            relation.placement.shard(shard.index).expect("the shard is that of its members");
        relation.check_override(policy.as_ref())?;
        let policy = policy.as_ref().unwrap_or(&relation.write);
        let goal =
            Goal { home: self, relation: &relation, policy, writing: true, deadline: *deadline };

        let stamps = stamp_each(goal, (shard, *access), members).await?;
        goal.check_sendable([(shard, *access)].into_iter())?;

        let (mut entries, mut responders) = (Vec::new(), Vec::new());
        for (Member { mut request, respond, .. }, (stamp, now)) in members.drain(..).zip(stamps) {
            entries.extend(request.mutations.pop().map(|row| row.stamp(stamp, now)));
            responders.push(respond);
        }
        let entries: Arc<[Entry]> = entries.into();
        let (terms, (sender, refused)) = ((*deadline, *trace), oneshot::channel());
        let answer = |entry: &Entry, respond: Box<dyn FnOnce(_) + Send>, verdict: Verdict| {
            respond(verdict.map(|trace| Written { stamp: entry.record.stamp(), trace }));
        };
        let respond = |verdict: Verdict| match verdict {
            Err(why) if why.reason == Reason::Clock => drop(sender.send(responders)),
            verdict => entries
                .iter()
                .zip(responders)
                .for_each(|(entry, respond)| answer(entry, respond, verdict.clone())),
        };
        // One key may hold a record from a wrong clock. To store a record twice does no harm.
        let alone = async |(entry, respond): (&Entry, _)| {
            let respond = |verdict| answer(entry, respond, verdict);
            self.replicate(Arc::clone(&relation), policy, &[entry.clone()].into(), terms, respond)
                .await;
        };
        let again = async {
            let mut each = Vec::new();
            for member in entries.iter().zip(refused.await.unwrap_or_default()) {
                each.push(alone(member));
            }
            join_all(each).await
        };
        join(self.replicate(Arc::clone(&relation), policy, &entries, terms, respond), again).await;
        Ok(())
    }
}

/// Each member's stamp, with the wall time at which it was made.
async fn stamp_each<'a>(
    goal: Goal<'a>,
    (shard, access): (&'a Shard, Access),
    members: &mut [Writer],
) -> Result<Vec<(Timestamp, Micros)>, Failure> {
    let mut after = members.iter().map(|member| member.request.after).max().unwrap_or_default();
    if goal.relation.guarantee == Guarantee::Linearizable {
        goal.check_alive(shard, access)?;
        let rows = members.iter().flat_map(|member| &member.request.mutations);
        let keys = rows.map(|row| row.key.clone()).collect();
        after = after.max(greatest_stamp(goal, vec![(shard, keys)]).await?);
    }
    let mut stamps = Vec::with_capacity(members.len());
    for _ in 0..members.len() {
        stamps.push(goal.home.clock.stamp(after, goal.deadline).await?);
    }
    Ok(stamps)
}

//! Requests for single rows that arrive together, and share one delegate.
//!
//! To the other servers they are one bulk request, which costs far less than a round for each.
//! Only those join that would get the same verdict alone: they have one shard and one policy, and
//! nearly one deadline. A request waits for no other, only for the tasks that are ready to run.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_model::{Failure, Policy, Rows, ShardId, Trace};
use tokio::time::Instant;

use super::Delegates;
use super::joint::{read_alone, read_jointly};
use super::{Read, Write, Written};
use crate::TraceId;
use crate::replicas::Access;

const MOST_MEMBERS: usize = 64;
/// How many of the latest groups a request may join, so that looking for one stays cheap.
const CANDIDATES: usize = 32;
/// A request may lose this share of its time to another's earlier deadline.
const DEADLINE_SLACK: u32 = 32;

/// With the trace, if one was asked for.
pub type Traced = (Rows, Option<Box<Trace>>);

/// A request, and where its answer goes.
pub(super) struct Member<R, T> {
    pub request: R,
    pub trace_id: TraceId,
    pub respond: Box<dyn FnOnce(Result<T, Failure>) + Send>,
}

pub(super) type Reader = Member<Read, Traced>;
pub(super) type Writer = Member<Write, Written>;

/// What the members of a group have in common.
#[derive(PartialEq)]
pub(super) struct Terms {
    pub shard: ShardId,
    pub policy: Option<Policy>,
    pub trace: bool,
    pub access: Access,
}

pub(super) struct Group<M> {
    pub terms: Terms,
    /// The earliest of the members'.
    pub deadline: Instant,
    deadlines: std::ops::RangeInclusive<Instant>,
    pub members: Vec<M>,
}

/// The groups whose delegates have not begun.
struct Open<M>(Mutex<BTreeMap<u64, Group<M>>>);

impl<M> Default for Open<M> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

#[derive(Default)]
pub struct OpenReads(Open<Reader>);

#[derive(Default)]
pub(super) struct Gathering {
    reads: OpenReads,
    writes: Open<Writer>,
}

/// What reads rows for a group, or for a request alone.
pub trait RowSource: Send + Sync + Sized + 'static {
    fn open_reads(&self) -> &OpenReads;

    /// Each row may be read at a moment of its own, after this call.
    fn read_each(
        self: &Arc<Self>,
        read: &Read,
    ) -> impl Future<Output = Result<Traced, Failure>> + Send;

    /// Reads one page, in another task.
    fn start_read(
        self: &Arc<Self>,
        request: Read,
        trace_id: TraceId,
        respond: impl FnOnce(Result<Traced, Failure>) + Send + 'static,
    ) {
        // Its trace would count the rows of the others too.
        let terms = request.query.only_key().filter(|_| !request.trace).map(|key| Terms {
            shard: request.relation.shard_of(key),
            policy: request.policy.clone(),
            trace: false,
            access: Access::Read,
        });
        let (deadline, respond) = (request.deadline, Box::new(respond));
        let member = Member { request, trace_id, respond };
        let Some(terms) = terms else {
            let this = Arc::clone(self);
            return trace_id.spawn(async move { read_alone(&this, member).await });
        };
        if let Some(number) = self.open_reads().0.join(member, terms, deadline) {
            let this = Arc::clone(self);
            trace_id.spawn(async move {
                read_jointly(&this, this.open_reads().0.close(number).await).await
            });
        }
    }
}

impl RowSource for Delegates {
    fn open_reads(&self) -> &OpenReads {
        &self.gathering.reads
    }

    fn read_each(
        self: &Arc<Self>,
        read: &Read,
    ) -> impl Future<Output = Result<Traced, Failure>> + Send {
        self.read(read)
    }
}

impl<M> Open<M> {
    /// If it has to found a group, it gives that group's number, and the caller must close it.
    fn join(&self, member: M, terms: Terms, deadline: Instant) -> Option<u64> {
        let mut groups = self.0.lock();
        let fitting = groups.values_mut().rev().take(CANDIDATES).find(|group| {
            group.terms == terms
                && group.members.len() < MOST_MEMBERS
                && group.deadlines.contains(&deadline)
        });
        if let Some(group) = fitting {
            group.deadline = group.deadline.min(deadline);
            group.members.push(member);
            return None;
        }
        let slack = deadline.saturating_duration_since(Instant::now()) / (2 * DEADLINE_SLACK);
        let number = groups.last_key_value().map_or(0, |(last, _)| last + 1);
        let deadlines = deadline - slack..=deadline + slack;
        groups.insert(number, Group { terms, deadline, deadlines, members: vec![member] });
        Some(number)
    }

    async fn close(&self, number: u64) -> Group<M> {
        tokio::task::yield_now().await;
        self.0.lock().remove(&number).expect("only its founder closes a group")
    }
}

impl Delegates {
    /// Has a delegate write, in a task of its own. It calls `respond` as soon as the policy is decided.
    pub fn start_write(
        self: &Arc<Self>,
        request: Write,
        trace_id: TraceId,
        respond: impl FnOnce(Result<Written, Failure>) + Send + 'static,
    ) {
        let terms = request.only_small_row().map(|row| Terms {
            shard: request.relation.shard_of(&row.key),
            policy: request.policy.clone(),
            trace: request.trace,
            access: Access::of([row.is_delete()].into_iter()),
        });
        let Some(terms) = terms else {
            let this = Arc::clone(self);
            return trace_id.spawn(async move { this.delegate_write(request, respond).await });
        };
        let (deadline, respond) = (request.deadline, Box::new(respond));
        let member = Member { request, trace_id, respond };
        if let Some(number) = self.gathering.writes.join(member, terms, deadline) {
            let this = Arc::clone(self);
            trace_id.spawn(async move {
                this.write_jointly(this.gathering.writes.close(number).await).await
            });
        }
    }
}

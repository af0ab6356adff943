//! Requests for changes that have found none, and wait for a commit that brings some.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_model::{ShardId, Waiters};

use super::digests::Change;
use super::{Job, Mark, Op, Refusal, Request, Run, keys};
use crate::runner::Queue;

/// After about so many of its reader's ticks, a request is answered with nothing.
const LONGEST_WAIT_TICKS: usize = 3;

pub(super) struct Parked {
    /// They go back here to be answered.
    queue: Arc<Queue<Job>>,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    jobs: Waiters<ShardId, Job>,
    /// No commit up to here has brought a change for any of them.
    checked: Option<Run>,
    /// The last id at each of the latest ticks.
    ticks: VecDeque<u64>,
}

impl Parked {
    pub fn new(queue: Arc<Queue<Job>>) -> Self {
        Self { queue, inner: Mutex::default() }
    }

    /// For a request that has found nothing up to `mark`. One that a commit has overtaken comes back.
    pub fn park(&self, mut job: Job, mark: Mark) -> Option<Job> {
        let Request::Shard(shard, Op::Changes { after, interest, .. }, _) = &mut job.request else {
            return Some(job);
        };
        *after = mark;
        let (shard, interest, mut inner) = (*shard, interest.clone(), self.inner.lock());
        if inner.checked != Some(mark.run) {
            return Some(job);
        }
        inner.jobs.insert(shard, interest, job);
        None
    }

    /// The last commit that every kind of read shows.
    pub fn checked(&self) -> Option<Run> {
        self.inner.lock().checked
    }

    /// Call it for every commit, once that is so.
    pub fn wake(&self, changes: &[Change], latest: Option<Run>) {
        let (mut inner, mut woken) = (self.inner.lock(), Vec::new());
        for Change { key, .. } in changes {
            if inner.jobs.is_empty() {
                break;
            }
            if let Ok(shard) = keys::shard_of(key) {
                woken.extend(inner.jobs.take_for(shard, &key[keys::PREFIX_BYTES..]));
            }
        }
        self.release(woken, std::mem::replace(&mut inner.checked, latest));
    }

    /// The store has been opened again, and may have commits that nobody has looked at.
    pub fn wake_all(&self, latest: Option<Run>) {
        let mut inner = self.inner.lock();
        let woken = inner.jobs.take_until(u64::MAX);
        self.release(woken, std::mem::replace(&mut inner.checked, latest));
    }

    pub fn tick(&self) {
        let mut inner = self.inner.lock();
        let last = inner.jobs.last_id();
        inner.ticks.push_back(last);
        if inner.ticks.len() > LONGEST_WAIT_TICKS
            && let Some(last) = inner.ticks.pop_front()
        {
            let due = inner.jobs.take_until(last);
            self.release(due, inner.checked);
        }
    }

    fn release(&self, jobs: Vec<Job>, checked: Option<Run>) {
        for mut job in jobs {
            if let Request::Shard(_, Op::Changes { after, wait, .. }, _) = &mut job.request {
                (after.run, *wait) = (checked.unwrap_or(after.run), false);
            }
            self.requeue(job);
        }
    }

    fn requeue(&self, job: Job) {
        let bytes = match &job.request {
            Request::Shard(_, op, _) => op.size(),
            _ => 0,
        };
        if let Err(job) = self.queue.push(job, bytes) {
            (job.reply)(Refusal::Busy.into());
        }
    }
}

//! Taking requests to the leader, many to a message.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quorate_model::limits::MIB;
use quorate_replication::message::Lane;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use crate::Member;
use crate::failure::lost_track;
use crate::job::{Job, PATIENCE};
use crate::message::{Question, Verdict, Work};
use crate::pace::Pace;
use crate::step::Ballot;

/// A batch ends at the request that takes it past this.
const BATCH_BYTES: usize = MIB;
/// The same, for the most that its answers can take.
const ANSWER_BYTES: usize = 32 * MIB;
const BATCHES_UNDER_WAY: usize = 512;
/// How long a leader that has been replaced has to say what became of a batch, with two round trips.
const GRACE: Duration = Duration::from_millis(200);
/// A question for a read index is soon asked again, since it may have been lost.
const READ_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Batch {
    jobs: Vec<Job>,
    bytes: usize,
    answer_bytes: usize,
}

impl Batch {
    fn push(&mut self, job: Job) {
        if let Work::Transact(submission) = &job.work {
            self.answer_bytes += submission.most_answer_bytes();
        }
        self.bytes += job.work.size();
        self.jobs.push(job);
    }

    fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES || self.answer_bytes >= ANSWER_BYTES
    }
}

impl Member {
    pub(super) async fn forward(self: Arc<Self>, mut outbox: mpsc::UnboundedReceiver<Job>) {
        let (mut batch, mut under_way, mut pace) =
            (Batch::default(), FuturesUnordered::new(), Pace::new());
        loop {
            while !batch.is_full()
                && let Ok(job) = outbox.try_recv()
            {
                batch.push(job);
            }
            let sendable = !batch.jobs.is_empty() && under_way.len() < BATCHES_UNDER_WAY;
            let due = pace.wait(under_way.len());
            if sendable && (due.is_none() || batch.is_full()) {
                under_way.push(self.send_batch(std::mem::take(&mut batch).jobs));
                pace.sent();
                continue;
            }
            tokio::select! { biased;
                Some(()) = under_way.next() => {}
                Some(job) = outbox.recv(), if batch.jobs.is_empty() => batch.push(job),
                () = sleep_until(due.unwrap_or_else(Instant::now)), if sendable => {}
                else => return,
            }
        }
    }

    async fn send_batch(&self, mut jobs: Vec<Job>) {
        jobs.retain(|job| !job.answer.is_closed());
        let (Some(lead), Some(first)) = (self.lead(), jobs.first()) else {
            return jobs.into_iter().for_each(Job::turn_away);
        };
        // One index serves all the reads that began before it was asked for.
        let shared = matches!(first.work, Work::ReadIndex);
        let works =
            jobs.iter().take(if shared { 1 } else { jobs.len() }).map(|job| job.work.clone());
        let works: Vec<Work> = works.collect();
        let verdicts = tokio::select! { biased;
            verdicts = self.ask_leader(lead, works, if shared { READ_PATIENCE } else { PATIENCE }) => verdicts,
            () = self.replaced(lead) => Vec::new(),
        };
        let mut verdicts = verdicts.into_iter();
        for job in jobs {
            let verdict =
                if shared { verdicts.as_slice().first().cloned() } else { verdicts.next() };
            job.answer.send(verdict.unwrap_or_else(|| Err(lost_track()))).ok();
        }
    }

    async fn ask_leader(&self, lead: Ballot, works: Vec<Work>, patience: Duration) -> Vec<Verdict> {
        if lead.server() == self.server.id() {
            return self.accept_forwarded(works).await;
        }
        let count = works.len();
        match self.ask(lead.server(), Lane::Requests, &Question::Submit(works), patience).await {
            Ok(verdicts) => verdicts,
            Err(why) if why.reason == quorate_model::Reason::Timeout => Vec::new(),
            Err(why) => vec![Err(why); count],
        }
    }

    /// Returns a little after a later leader is known.
    async fn replaced(&self, lead: Ballot) {
        self.peers.view.wait_for(|view| view.lead > Some(lead)).await;
        sleep(GRACE + 2 * self.server.links.round_trip(lead.server())).await;
    }
}

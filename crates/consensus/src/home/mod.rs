//! A request at its home: the way to the leader, and what to say when the leader does not answer.

mod forward;
mod read;
mod snapshot;

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use quorate_model::voters::majority;
use quorate_model::{Failure, Outcome, Reason, Relation, ServerId, Standing, limits};
use quorate_replication::Permit;
use quorate_replication::message::Lane;
use quorate_storage::encoded_size;
pub use snapshot::Snapshot;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::failure::{garbled, lost_track, overloaded};
use crate::job::Job;
use crate::message::{Done, Question, SPREAD_PATIENCE, Submission, Verdict, Work};
use crate::receipt::{Claim, fingerprint};
use crate::step::Ballot;
use crate::{Change, Committed, Member, Once, RequestId, Transaction};

/// Before another try, unless there is news of the leader sooner.
const RETRY: Duration = Duration::from_millis(25);
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(3);

/// A queue for each kind of work, so that none waits for an answer to another. They are bounded by
/// the budget for waiting requests.
pub(crate) struct State([mpsc::UnboundedSender<Job>; 3]);

pub(crate) type Outboxes = [mpsc::UnboundedReceiver<Job>; 3];

impl State {
    pub fn new() -> (Self, Outboxes) {
        let [a, b, c] = [(); 3].map(|()| mpsc::unbounded_channel());
        (Self([a.0, b.0, c.0]), [a.1, b.1, c.1])
    }
}

impl Member {
    pub(crate) fn start_home(self: &Arc<Self>, outboxes: Outboxes) {
        outboxes
            .into_iter()
            .for_each(|outbox| self.server.tasks.spawn(Arc::clone(self).forward(outbox)));
    }

    /// Runs a transaction. With an id it runs at most once, however often it is sent within an hour.
    /// Dropping the future leaves its outcome unknown.
    pub async fn transact(
        &self,
        transaction: Transaction,
        id: Option<RequestId>,
        deadline: Instant,
    ) -> Result<Committed, Failure> {
        self.transact_once(transaction, id.map(Once::from), deadline).await
    }

    /// The same, for a request that came as bytes.
    pub async fn transact_once(
        &self,
        transaction: Transaction,
        once: Option<Once>,
        deadline: Instant,
    ) -> Result<Committed, Failure> {
        transaction.check(&self.server.catalog.current())?;
        let (bytes, claim) = match once {
            None => (encoded_size(&transaction), None),
            Some(once) => {
                let identity = transaction.identity();
                (identity.len() as u64, Some(Claim { once, meaning: Some(fingerprint(&identity)) }))
            }
        };
        limits::TRANSACTION_BYTES.check(bytes as usize)?;
        self.submit_transaction(Submission { transaction, claim, bytes }, deadline).await
    }

    /// The answer that a request got, if it has run. Otherwise it fails as bad input.
    pub async fn first_answer(&self, once: Once, deadline: Instant) -> Result<Committed, Failure> {
        let (transaction, claim) = (Transaction::default(), Some(Claim { once, meaning: None }));
        self.submit_transaction(Submission { transaction, claim, bytes: 0 }, deadline).await
    }

    async fn submit_transaction(
        &self,
        submission: Submission,
        deadline: Instant,
    ) -> Result<Committed, Failure> {
        match self.submit(Work::Transact(Arc::new(submission)), deadline).await? {
            Done::Transacted(committed) => Ok(committed),
            _ => Err(garbled()),
        }
    }

    /// Changes the catalog, and waits a while for every server that this one reaches to go by
    /// the result. It gives the relation that was made, altered or removed, if the change is about one.
    pub async fn change(
        &self,
        change: Change,
        deadline: Instant,
    ) -> Result<Option<Arc<Relation>>, Failure> {
        self.change_reporting(change, deadline).await.map(|(relation, _)| relation)
    }

    /// The same, and also gives the servers that have not confirmed the change.
    pub async fn change_reporting(
        &self,
        change: Change,
        deadline: Instant,
    ) -> Result<(Option<Arc<Relation>>, Vec<ServerId>), Failure> {
        // What is wrong whatever the catalog holds needs no majority to say so.
        match change.apply(&mut Default::default(), self.server.layout()) {
            Err(_) if matches!(change, Change::RevokeToken(_) | Change::AlterToken(_)) => {}
            Err(why) if matches!(why.reason, Reason::BadInput | Reason::LimitExceeded) => {
                return Err(why);
            }
            _ => {}
        }
        let Done::Changed(changed, version) = self.submit(Work::Change(change), deadline).await?
        else {
            return Err(garbled());
        };
        self.spread(version, deadline.min(Instant::now() + SPREAD_PATIENCE)).await;
        Ok((changed?, self.not_known_to_have(version)))
    }

    /// This one may be among them: the leader's answer is no proof that it has the version itself.
    fn not_known_to_have(&self, version: u32) -> Vec<ServerId> {
        let version_at = |server| match server == self.server.id() {
            true => Some(self.server.catalog.stored_version()),
            false => self.server.links.with_report(server, |report| report.catalog_version),
        };
        self.server
            .layout()
            .servers()
            .filter(|&server| self.server.layout().standing(server) != Standing::Joining)
            .filter(|&server| version_at(server) < Some(version))
            .collect()
    }

    /// A home counts on a copy only once it has heard that the copy's server knows the relation.
    /// So each must have the version, and have heard that the others do.
    async fn spread(&self, version: u32, deadline: Instant) {
        let (question, patience) =
            (Question::Spread(version), deadline.saturating_duration_since(Instant::now()));
        let others = self
            .server
            .membership
            .others()
            .map(|peer| self.ask::<()>(peer, Lane::Control, &question, patience));
        join(self.server.catalog.spread(version, deadline), join_all(others)).await;
    }

    /// Says whether this member has applied all that was committed before the call.
    pub(crate) async fn catch_up(&self) -> bool {
        let deadline = Instant::now() + CATCH_UP_PATIENCE;
        let Ok(index) = self.read_index(deadline).await else { return false };
        self.await_applied(index, deadline).await
    }

    /// Says whether it has.
    pub(crate) async fn await_applied(&self, index: u64, deadline: Instant) -> bool {
        let mut progress = self.progress.subscribe();
        let applied = async {
            while self.log().applied_index() < index {
                progress.changed().await;
            }
        };
        timeout_at(deadline, applied).await.is_ok()
    }

    pub(crate) async fn read_index(&self, deadline: Instant) -> Result<u64, Failure> {
        match self.submit(Work::ReadIndex, deadline).await {
            Ok(Done::Index(index)) => Ok(index),
            other => {
                let mut failure = other.err().unwrap_or_else(garbled);
                failure.outcome = Outcome::NotApplied;
                Err(failure)
            }
        }
    }

    pub(crate) async fn submit(&self, work: Work, deadline: Instant) -> Verdict {
        let room = self.room_for(std::slice::from_ref(&work)).ok_or_else(overloaded)?;
        let repeatable = match &work {
            Work::Transact(submission) => submission.claim.is_some(),
            Work::Change(_) => false,
            Work::ReadIndex | Work::MarkLoss => true,
        };
        let mut in_doubt = false;
        loop {
            let failure = match self.try_once(&work, &room, deadline).await {
                Ok(Ok(done)) => return Ok(done),
                Ok(Err(failure)) => {
                    in_doubt |= failure.outcome == Outcome::Unknown;
                    if failure.reason == Reason::NoMajority && (repeatable || !in_doubt) {
                        let mut view = self.peers.view.subscribe();
                        timeout_at(deadline.min(Instant::now() + RETRY), view.changed()).await.ok();
                        continue;
                    }
                    failure
                }
                Err(failure) => failure,
            };
            return Err(if in_doubt { failure.unknown() } else { failure });
        }
    }

    /// The outer failure is final.
    async fn try_once(
        &self,
        work: &Work,
        room: &Arc<Permit>,
        deadline: Instant,
    ) -> Result<Verdict, Failure> {
        let lead = self.await_lead(deadline).await?;
        let (answer, verdict) = oneshot::channel();
        let job = Job { work: work.clone(), answer, room: Arc::clone(room) };
        let outbox = match work {
            Work::Transact(_) => Some(0).filter(|_| lead.server() != self.server.id()),
            Work::Change(_) | Work::MarkLoss => {
                Some(1).filter(|_| lead.server() != self.server.id())
            }
            Work::ReadIndex => Some(2),
        };
        match outbox {
            Some(kind) => self.home.0[kind].send(job).map_err(|_| stopping())?,
            None => self.enqueue(job),
        }
        let verdict = timeout_at(deadline, verdict).await.map_err(|_| {
            let leader = self.server.layout().name(lead.server());
            let message =
                format!("the deadline passed before the leader, {leader}, had a majority's answer");
            Failure::new(Reason::Timeout, message).unknown()
        })?;
        Ok(verdict.unwrap_or_else(|_| Err(lost_track())))
    }

    /// Waits through an election, but not where none can be held.
    async fn await_lead(&self, deadline: Instant) -> Result<Ballot, Failure> {
        while Instant::now() < deadline {
            if let Some(lead) = self.lead() {
                return Ok(lead);
            }
            let mut view = self.peers.view.subscribe();
            if view.borrow().lead.is_none() {
                if !self.may_find_leader() {
                    break;
                }
                timeout_at(deadline, view.changed()).await.ok();
            }
        }
        Err(self.no_majority())
    }

    fn may_find_leader(&self) -> bool {
        let configuration = self.configuration();
        let connected = |peer| {
            self.state_of(peer).is_some_and(|own| configuration.has_majority(|id| own.reaches(id)))
        };
        self.reaches_majority(&configuration) || self.server.membership.others().any(connected)
    }

    fn no_majority(&self) -> Failure {
        let (layout, links, voters) = (self.server.layout(), &self.server.links, self.voters());
        let state = |&server: &ServerId| {
            let state = match self.state_of(server) {
                _ if !links.reaches(server) => {
                    format!("is unreachable ({})", links.problem(server))
                }
                Some(state) if state.intact => "is reachable".to_owned(),
                Some(_) => "has lost its log".to_owned(),
                None => "is starting".to_owned(),
            };
            format!("{} {state}", layout.name(server))
        };
        let states: Vec<String> = voters.iter().map(state).collect();
        let are_dcs = [layout.dcs().count(), layout.servers().count()] == [voters.len(); 2];
        Failure::new(
            Reason::NoMajority,
            format!(
                "serializable relations and changes to the catalog need a leader with {} of the {} {}, and none answers\n  \
                 {}\n  tunable and linearizable relations need no leader; `kvctl status` says more",
                majority(voters.len()),
                voters.len(),
                if are_dcs { "data centres" } else { "voters" },
                states.join(", ")
            ),
        )
    }
}

fn stopping() -> Failure {
    Failure::new(Reason::NotReady, "this server is stopping; try another")
}

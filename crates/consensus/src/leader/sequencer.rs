//! The leader's loop: it gathers requests, fetches what they read, decides them and proposes entries.
//!
//! Only transactions wait for nodes, and only those that read. Changes to the catalog go past them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use quorate_model::limits::{self, MIB};
use quorate_model::{Failure, LayoutChange, Timestamp};
use quorate_replication::{Budget, Permit};

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::draft::Draft;
use super::evaluate::Frontier;
use super::fetch::{Fetched, Wanted};
use super::overlay::Overlay;
use crate::failure::not_leading;
use crate::job::Job;
use crate::message::{Done, Submission, Verdict, Work};
use crate::pace::Pace;
use crate::raft::Raft;
use crate::room::Room;
use crate::step::{Ballot, EntryId, Tip};
use crate::{Change, Member};

/// An entry ends at the transaction that takes it past this.
const ENTRY_BYTES: usize = MIB;
/// Of effects that the leader's own nodes have not applied, and again of answers not yet committed.
const AHEAD_BYTES: usize = 8 * MIB;
const FETCHES: usize = 16;
const FETCH_KEYS: usize = 1024;
/// The transactions of a fetch that finds more than this are fetched for again, one at a time.
const FETCH_BYTES: usize = 2 * MIB;
/// How often an idle log's time moves on while something has yet to expire, so that space comes back.
const IDLE_TICK: Duration = Duration::from_secs(5);
const NODE_POLL: Duration = Duration::from_millis(2);
const CLOCK_PATIENCE: Duration = Duration::from_secs(15);
/// A log whose time is this much too far ahead of a trusted clock is set back, not waited for.
const REWIND_MARGIN: Duration = Duration::from_secs(60);

/// A transaction that has not been decided, and so is not applied if it is dropped.
struct Waiting {
    submission: Arc<Submission>,
    answer: Option<oneshot::Sender<Verdict>>,
    _room: Arc<Permit>,
}

impl Waiting {
    fn is_abandoned(&self) -> bool {
        self.answer.as_ref().is_none_or(oneshot::Sender::is_closed)
    }

    fn refuse(mut self, why: Failure) {
        self.answer.take().map(|answer| answer.send(Err(why)));
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.answer.take().map(|answer| answer.send(Err(not_leading())));
    }
}

/// Transactions, with the rows that were fetched for them.
#[derive(Default)]
struct Group {
    members: VecDeque<Waiting>,
    fetched: Fetched,
    /// The overlay must keep every effect after this until they are decided.
    floor: u64,
    alone: bool,
}

pub(super) struct Sequencer<'a> {
    member: &'a Member,
    raft: &'a Raft,
    ballot: Ballot,
    frontier: Frontier,
    /// Those that read nothing.
    blind: VecDeque<Waiting>,
    unfetched: VecDeque<Waiting>,
    large: VecDeque<Waiting>,
    fetching: FuturesUnordered<BoxFuture<'a, Group>>,
    fetching_large: bool,
    fetched: VecDeque<Group>,
    /// How many groups there are with each floor.
    floors: BTreeMap<u64, usize>,
    uncommitted_answers: Arc<Budget>,
    pace: Pace,
}

/// An entry was refused, a peer had a later catalog, or the voters are to change. What
/// has not been logged is void.
struct Broken;

impl<'a> Sequencer<'a> {
    pub fn new(member: &'a Member, raft: &'a Raft, last: EntryId, tip: Tip) -> Self {
        let frontier = Frontier {
            index: last.index + 1,
            tip,
            catalog: Arc::clone(&member.server.catalog.current()),
            receipts: Arc::clone(&member.receipts),
            overlay: Overlay::new(last.index, tip.last_id),
            draft: Draft::default(),
        };
        Self {
            member,
            raft,
            ballot: last.ballot,
            frontier,
            blind: VecDeque::new(),
            unfetched: VecDeque::new(),
            large: VecDeque::new(),
            fetching: FuturesUnordered::new(),
            fetching_large: false,
            fetched: VecDeque::new(),
            floors: BTreeMap::new(),
            uncommitted_answers: Budget::new(AHEAD_BYTES),
            pace: Pace::new(),
        }
    }

    /// Returns when the leader must start over from the log.
    pub async fn run(mut self, inbox: &mut mpsc::UnboundedReceiver<Job>) {
        let (mut progress, mut jobs) = (self.member.progress.subscribe(), Vec::new());
        let mut tick_at = Instant::now() + IDLE_TICK;
        while let Ok(wake_at) = self.advance(&mut jobs).await {
            tokio::select! { biased;
                Some(group) = self.fetching.next() => self.take_fetched(group),
                _ = inbox.recv_many(&mut jobs, usize::MAX) => {}
                () = progress.changed() => {}
                () = sleep_until(wake_at.unwrap_or(tick_at)) => {}
            }
            if Instant::now() >= tick_at {
                tick_at = Instant::now() + IDLE_TICK;
                let Tip { time, last_expiry, last_id, .. } = self.frontier.tip;
                self.frontier.draft.wanted |=
                    last_expiry.max(last_id.expiry()) > time && time.0 > 0 && self.pass_time();
            }
        }
    }

    /// Does all that can be done now. Says when there may be more, if no event will.
    async fn advance(&mut self, jobs: &mut Vec<Job>) -> Result<Option<Instant>, Broken> {
        let must_stop = self.member.server.catalog.current().version()
            > self.frontier.catalog.version()
            || self.member.wants_other_members();
        if must_stop || (!jobs.is_empty() && self.member.own_lead().is_none()) {
            jobs.drain(..).for_each(Job::turn_away);
        }
        if must_stop {
            return Err(Broken);
        }

        jobs.drain(..).for_each(|job| self.sort(job));
        self.trim_overlay();
        // A group holds the overlay's floor down, so it must not wait for the overlay to shrink.
        if !self.fetched.is_empty() || (!self.blind.is_empty() && self.has_room()) {
            self.decide().await?;
        }
        if self.has_room() {
            self.start_fetches();
        }
        let committed = self.raft.log.applied_index();
        let paced = self.pace.wait((self.frontier.index - 1).saturating_sub(committed) as usize);
        let draft = &self.frontier.draft;
        if !draft.is_empty() && (paced.is_none() || draft.has_catalog()) {
            self.propose().await?;
        }
        let paced = paced.filter(|_| !self.frontier.draft.is_empty());
        Ok(paced.or_else(|| self.has_backlog().then(|| Instant::now() + NODE_POLL)))
    }

    fn sort(&mut self, Job { work, answer, room }: Job) {
        let done = match work {
            Work::Transact(submission) => {
                let blind = self.frontier.needs(&submission).next().is_none();
                let queue = if blind { &mut self.blind } else { &mut self.unfetched };
                return queue.push_back(Waiting { submission, answer: Some(answer), _room: room });
            }
            Work::Change(Change::Layout(LayoutChange::RemoveServer { name, lost: true }))
                if let Err(why) = self.member.check_expendable(&name) =>
            {
                Done::Changed(Err(why), self.frontier.catalog.version())
            }
            Work::Change(change) => self.frontier.change(&change, self.member.server.layout()),
            Work::ReadIndex => {
                self.pass_time();
                Done::Index(self.frontier.index)
            }
            Work::MarkLoss => {
                self.pass_time();
                self.frontier.draft.mark_loss();
                self.frontier.tip.last_expiry.0 = u64::MAX;
                self.member.leader.last_expiry.store(u64::MAX, SeqCst);
                Done::Index(self.frontier.index)
            }
        };
        self.frontier.draft.answer(answer, Ok(done));
    }

    /// Says whether the log's time has moved. A wall clock that is in doubt has no part in that.
    fn pass_time(&mut self) -> bool {
        let (before, now) = (self.frontier.tip.time, self.member.server.clock.now());
        self.frontier.tip.time = before.max(now);
        self.frontier.tip.time > before
    }

    fn has_backlog(&self) -> bool {
        [&self.blind, &self.unfetched, &self.large].iter().any(|queue| !queue.is_empty())
    }

    fn has_room(&self) -> bool {
        self.frontier.overlay.bytes < AHEAD_BYTES && self.uncommitted_answers.has_room()
    }

    /// Writes go no faster than the leader's own working nodes apply them.
    fn trim_overlay(&mut self) {
        let overlay = &mut self.frontier.overlay;
        let applied = self.member.slowest_node(overlay.floor).unwrap_or(u64::MAX);
        let needed = self.floors.keys().next().copied().unwrap_or(u64::MAX);
        overlay.raise_floor(self.raft.log.applied_index().min(applied).min(needed));
    }

    fn start_fetches(&mut self) {
        if !self.fetching_large
            && let Some(waiting) = self.large.pop_front()
        {
            self.fetching_large = true;
            self.start_fetch([waiting].into(), true);
        }
        while !self.unfetched.is_empty() && self.fetching.len() + self.fetched.len() < FETCHES {
            let mut keys = 0;
            let fitting = self.unfetched.iter().take_while(|waiting| {
                let before = keys;
                keys += 1 + waiting.submission.transaction.examined().count();
                before < FETCH_KEYS
            });
            let count = fitting.count();
            let members = self.unfetched.drain(..count).collect();
            self.start_fetch(members, false);
        }
    }

    fn start_fetch(&mut self, mut members: VecDeque<Waiting>, alone: bool) {
        members.retain(|waiting| !waiting.is_abandoned());
        let (frontier, mut wanted) = (&self.frontier, Wanted::new());
        for row in members.iter().flat_map(|waiting| frontier.needs(&waiting.submission)) {
            let relation = self.member.placed(&frontier.catalog, row.relation);
            if let Some(relation) = relation.filter(|_| frontier.overlay.get(&row).is_none()) {
                let slot = wanted.entry(relation.shard_of(&row.key));
                slot.or_insert_with(|| (Arc::clone(relation), Vec::new())).1.push(row.key);
            }
        }
        let (member, floor) = (self.member, frontier.overlay.floor);
        *self.floors.entry(floor).or_default() += 1;
        let budget = if alone { limits::EXAMINED_BYTES.max } else { FETCH_BYTES };
        self.fetching.push(Box::pin(async move {
            Group { members, fetched: member.fetch(wanted, floor, budget).await, floor, alone }
        }));
    }

    fn take_fetched(&mut self, mut group: Group) {
        let bytes = group.fetched.bytes;
        if !group.alone && bytes > FETCH_BYTES {
            self.large.append(&mut group.members);
        } else if let Err(refusal) = limits::EXAMINED_BYTES.check(bytes) {
            group.members.drain(..).for_each(|waiting| waiting.refuse(refusal.clone()));
        }
        self.fetched.push_back(group);
    }

    fn release(&mut self, group: Group) {
        self.fetching_large &= !group.alone;
        self.floors.entry(group.floor).and_modify(|count| *count -= 1);
        self.floors.retain(|_, count| *count > 0);
    }

    async fn decide(&mut self) -> Result<(), Broken> {
        let clock = self.read_clock().await?;
        let member = self.member;
        let room = &clock.map(|()| member.room());
        while let Some(mut group) = self.fetched.pop_front() {
            // Small updates may write large rows. Each group gets some room, so that none is starved.
            let most = AHEAD_BYTES.max(self.frontier.overlay.bytes + ENTRY_BYTES);
            while self.frontier.overlay.bytes < most
                && let Some(waiting) = group.members.pop_front()
            {
                self.decide_one(waiting, &group.fetched, room).await?;
            }
            group.members.drain(..).rev().for_each(|waiting| self.unfetched.push_front(waiting));
            self.release(group);
        }
        let nothing = Fetched::default();
        while self.has_room()
            && let Some(waiting) = self.blind.pop_front()
        {
            self.decide_one(waiting, &nothing, room).await?;
        }
        self.member.server.clock.adjust_clock(self.frontier.tip.stamp.time());
        Ok(())
    }

    /// `room` is a failure if the clock is in doubt.
    async fn decide_one(
        &mut self,
        mut waiting: Waiting,
        fetched: &Fetched,
        room: &Result<Room<'_>, Failure>,
    ) -> Result<(), Broken> {
        if waiting.is_abandoned() {
            return Ok(());
        }
        let (catalog, transaction) = (&self.frontier.catalog, &waiting.submission.transaction);
        let room = room.as_ref().map_err(Failure::clone);
        if let Err(why) = room.and_then(|room| self.member.check_room(room, catalog, transaction)) {
            // A leader with this trouble is about to hand over, if anyone can take the lead.
            let passing = !self.member.is_fit() && self.member.successor().is_some();
            waiting.refuse(if passing { not_leading() } else { why });
            return Ok(());
        }
        let Some(result) = self.frontier.transact(&waiting.submission, fetched) else {
            self.unfetched.push_back(waiting);
            return Ok(());
        };
        self.member.leader.last_expiry.store(self.frontier.tip.last_expiry.0, SeqCst);
        let draft = &mut self.frontier.draft;
        let rows = result.iter().flat_map(|committed| committed.reads.iter().flatten());
        draft.answer_bytes += rows.map(|record| record.as_bytes().len()).sum::<usize>();
        if let Some(to) = waiting.answer.take() {
            draft.answer(to, result.map(Done::Transacted));
        }
        if draft.bytes() >= ENTRY_BYTES || draft.is_closed {
            self.propose().await?;
        }
        Ok(())
    }

    /// Moves the tip's stamp and time up to the clock, unless the clock is in doubt.
    async fn read_clock(&mut self) -> Result<Result<(), Failure>, Broken> {
        let (clock, tip) = (&self.member.server.clock, self.frontier.tip);
        let latest = tip.time.max(tip.stamp.time());
        if let Ok(now) = clock.check()
            && !clock.adjust_clock(latest.minus(REWIND_MARGIN))
        {
            tracing::warn!(
                "the log's time was {} s ahead, and is set back",
                latest.since(now).as_secs()
            );
            // Nodes first remove what has expired by the old time, so that it does not come back.
            self.frontier.tip.time = latest;
            self.propose().await?;
            self.frontier.tip = Tip {
                time: now,
                stamp: Timestamp::new(now, clock.stamp_id()),
                ids_since: now,
                ..tip
            };
            self.propose().await?;
            return Err(Broken);
        }
        let stamped = clock.stamp(tip.stamp, Instant::now() + CLOCK_PATIENCE).await;
        Ok(stamped
            .map(|(stamp, now)| self.frontier.tip = Tip { stamp, time: tip.time.max(now), ..tip }))
    }

    async fn propose(&mut self) -> Result<(), Broken> {
        let Frontier { index, tip, draft, catalog, .. } = &mut self.frontier;
        tip.catalog_version = catalog.version();
        let permit = self.uncommitted_answers.overdraw(draft.answer_bytes);
        let (step, settle) = draft.finish(*tip);
        let id = EntryId { ballot: self.ballot, index: *index };
        *index += 1;
        self.pace.sent();
        let settle = move |committed| {
            settle(committed);
            drop(permit);
        };
        if self.raft.propose(id, step, settle).await { Ok(()) } else { Err(Broken) }
    }
}

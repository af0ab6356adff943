//! One round of a delegate: ask some copies, and `collect` replies until `sufficient` decides.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use quorate_model::{
    CopySet, Entry, Failure, Guarantee, NodeId, Page, Policy, Reason, Relation, Requirement,
    ServerId, Shard, ShardAt, Tally, Timestamp, Trace, TraceReply, Verdict, limits, overlap,
    sufficient,
};
use quorate_storage::node::{Answer, Counted, Incarnation, Op, Refusal, Reply};
use smallvec::SmallVec;
use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, sleep_until};

use super::Delegates;
use crate::Permit;
use crate::message::Lane;
use crate::pending::{Event, Registration};
use crate::replicas::Access;

/// A request's dealings with one shard.
pub(super) struct Part<'a> {
    pub shard: &'a Shard,
    pub op: Op,
    pub requirement: Requirement,
    /// Also waited for, for as long as it can be had quickly.
    pub wish: Option<Requirement>,
    pub tally: Tally,
    /// Alive copies that have not been asked. They are awaited all the same.
    spare: CopySet,
    counted: SmallVec<[(u8, Incarnation); 3]>,
    pub refusals: Vec<(usize, Refusal)>,
    pub pages: Vec<(usize, Page)>,
    pub counts: Vec<Counted>,
    /// One for each peer that still owes an answer.
    pub permits: SmallVec<[(ServerId, Permit); 2]>,
    /// Each relay, and the copies that were asked only through it.
    pub relayed: SmallVec<[(ServerId, CopySet); 2]>,
}

impl<'a> Part<'a> {
    pub fn new(goal: Goal<'a>, shard: &'a Shard, op: Op) -> Result<Self, Failure> {
        Ok(Self {
            shard,
            op,
            requirement: goal.requirement(shard)?,
            wish: None,
            tally: Tally::default(),
            spare: CopySet::NONE,
            counted: SmallVec::new(),
            refusals: Vec::new(),
            pages: Vec::new(),
            counts: Vec::new(),
            permits: SmallVec::new(),
            relayed: SmallVec::new(),
        })
    }

    pub fn refuse(&mut self, copies: CopySet, why: Refusal) {
        self.refusals.extend((copies & self.tally.awaited).iter().map(|copy| (copy, why)));
        self.tally.awaited = self.tally.awaited - copies;
        self.spare = self.spare - copies;
    }
}

/// What a request must reach, and by when.
#[derive(Clone, Copy)]
pub(super) struct Goal<'a> {
    pub home: &'a Delegates,
    pub relation: &'a Relation,
    pub policy: &'a Policy,
    pub writing: bool,
    pub deadline: Instant,
}

impl Goal<'_> {
    pub fn requirement(&self, shard: &Shard) -> Result<Requirement, Failure> {
        let of = |policy| self.home.replicas.requirement(shard, policy, self.writing);
        if self.relation.guarantee != Guarantee::Linearizable {
            return of(self.policy);
        }
        // The policies go with the stage, so a request that starts afresh takes them anew.
        let mut needs = self.relation.policies_in_force().map(|(read, write)| match self.writing {
            true if self.has_lost_overlap(shard, read, write) => of(&Policy::All),
            true => of(write),
            false => of(read),
        });
        if self.relation.placement.former_policies().is_empty() {
            return needs.next().unwrap_or_else(|| of(self.policy));
        }
        // The copies may be changing too, so that one of the pairs does not fit them.
        let all = of(&Policy::All)?;
        let needs = needs.map(|need| need.unwrap_or_else(|_| all.clone()));
        Ok(needs.reduce(|both, need| both.and(&need)).unwrap_or_else(|| all.clone()))
    }

    /// Whether a linearizable shard is so short of copies that its policies could miss each other.
    fn has_lost_overlap(&self, shard: &Shard, read: &Policy, write: &Policy) -> bool {
        let placement = &self.relation.placement;
        let wanted = placement.dcs().len() as u32 * placement.replicas();
        shard.sets().any(|set| {
            set.all().count() < wanted
                && overlap(read, write, set, self.home.membership.layout()) == Ok(false)
        })
    }

    /// For a request that touches no shard, which would otherwise take any policy.
    pub fn check_policy(&self) -> Result<(), Failure> {
        let membership = &self.home.membership;
        self.relation.requirement(self.policy, membership.layout(), membership.home()).map(drop)
    }

    /// After a failure: the relation to try again with, if its shards have moved and there is time.
    pub fn moved(&self) -> Option<Arc<Relation>> {
        self.home.replicas.catalog.moved(self.relation).filter(|_| Instant::now() < self.deadline)
    }
}

pub(super) struct Round<'a> {
    pub goal: Goal<'a>,
    pub parts: Vec<Part<'a>>,
    /// The greatest stamp that any reply has named.
    pub greatest: Timestamp,
    /// The parts' wishes are still waited for.
    wishing: bool,
    /// A version of the catalog in which, by some copy's word, a shard has moved on.
    stale_from: Option<u32>,
    /// When to ask the spare copies too, and to go round the relays.
    pub hedge: Option<Instant>,
    /// The peers whose links had room for one part, and so take the others too.
    pub admitted: SmallVec<[ServerId; 8]>,
    /// For the large pages that it holds.
    pub page_room: Option<SemaphorePermit<'a>>,
    /// It has given up for want of this much room for pages, here or at a peer, and may start again.
    pub wants_room: Option<u32>,
    /// The room to come back with, if it can't do without a peer whose link was backlogged.
    backlogged: Option<u32>,
    pub registration: Registration<'a>,
    trace: Option<Box<(Instant, Vec<TraceReply>)>>,
}

impl<'a> Round<'a> {
    pub fn new(goal: Goal<'a>, parts: Vec<Part<'a>>, trace: bool) -> Self {
        let trace = trace.then(|| Box::new((Instant::now(), Vec::new())));
        Self {
            goal,
            parts,
            greatest: Timestamp::ZERO,
            wishing: true,
            stale_from: None,
            hedge: None,
            admitted: SmallVec::new(),
            page_room: None,
            wants_room: None,
            backlogged: None,
            registration: goal.home.links.pending.register(),
            trace,
        }
    }

    pub fn copies(&self, part: usize) -> &'a [NodeId] {
        self.parts[part].shard.copies()
    }

    pub fn at(&self, part: usize) -> ShardAt {
        self.goal.relation.at(self.parts[part].shard)
    }

    /// Asks every copy, whatever the policy and whatever is believed of the copy.
    pub fn ask_all(&mut self) {
        for part in 0..self.parts.len() {
            let all = self.parts[part].shard.all();
            self.parts[part].tally.awaited = all;
            self.ask(part, all);
        }
    }

    /// Asks the nearest copies that suffice, and also meet their wishes if they can. The others are asked
    /// when one of those fails, or has taken `patience` longer than it should. That is a run of CM2 in
    /// which the other answers came late.
    pub fn ask_nearest(&mut self, patience: Duration) -> Result<(), Failure> {
        let home = self.goal.home;
        for part in &mut self.parts {
            let clauses =
                part.wish.iter().chain([&part.requirement]).flat_map(Requirement::clauses);
            let useful = clauses.fold(CopySet::NONE, |all, (among, _)| all | *among);
            part.spare = self.goal.check_alive(part.shard, Access::Read)?
                & useful
                & part.shard.serving().all();
            part.tally.awaited = part.spare;
        }
        let mut furthest = Duration::ZERO;
        for part in 0..self.parts.len() {
            let asked = self.ask_more(part);
            let copies = self.copies(part);
            furthest = asked
                .iter()
                .map(|copy| home.links.round_trip(copies[copy].server))
                .fold(furthest, Duration::max);
        }
        self.hedge = Some(Instant::now() + furthest * 3 / 2 + patience);
        Ok(())
    }

    /// Asks as few more of the spare copies as make the part's goal reachable.
    fn ask_more(&mut self, part: usize) -> CopySet {
        let (home, copies) = (self.goal.home, self.copies(part));
        let Part { tally, spare, ref requirement, ref wish, .. } = self.parts[part];
        let wish = wish.as_ref().filter(|_| self.wishing);
        let mut candidates: SmallVec<[usize; 16]> = spare.iter().collect();
        candidates.sort_by_key(|&copy| home.links.round_trip(copies[copy].server));
        let counted_on = tally.took_part | (tally.awaited - spare);
        let mut chosen = counted_on;
        for copy in candidates {
            if requirement.wants(chosen, copy) || wish.is_some_and(|wish| wish.wants(chosen, copy))
            {
                chosen |= CopySet::only(copy);
            }
        }
        self.ask(part, chosen - counted_on);
        chosen - counted_on
    }

    pub fn copies_at(&self, part: usize, server: ServerId) -> CopySet {
        let copies = self.copies(part).iter().enumerate();
        copies.filter(|(_, node)| node.server == server).map(|(copy, _)| copy).collect()
    }

    fn ask(&mut self, part: usize, chosen: CopySet) {
        self.parts[part].spare = self.parts[part].spare - chosen;
        self.forward_to_others(part, chosen);
        self.handle_locally(part, chosen & self.copies_at(part, self.goal.home.membership.id()));
    }

    fn handle_locally(&self, index: usize, chosen: CopySet) {
        let (home, part) = (self.goal.home, &self.parts[index]);
        home.throttle.note_traffic(Lane::Requests);
        for node in chosen.iter().map(|copy| self.copies(index)[copy]) {
            let mailbox = Arc::clone(&self.registration.mailbox);
            let post = move |reply| mailbox.post(Event::Reply { part: index as u16, node, reply });
            home.local.handle_locally(
                node,
                self.at(index),
                part.op.clone(),
                home.clock.moment(),
                Box::new(post),
            );
        }
    }

    /// Collects replies until the policy is met, can't be met any more, or the deadline passes.
    pub async fn collect(&mut self) -> Result<(), Failure> {
        let deadline = self.goal.deadline;
        let mut timer = pin!(sleep_until(self.hedge.map_or(deadline, |hedge| hedge.min(deadline))));
        loop {
            match self.verdict() {
                _ if self.wants_room.is_some() => return Err(no_room_for_pages()),
                Verdict::Met if self.wish_is_pending() => {}
                Verdict::Met if self.drop_superseded() => continue,
                Verdict::Met => return Ok(()),
                _ if self.stale_from.is_some() => {
                    Box::pin(self.fetch_catalog()).await?;
                    continue;
                }
                Verdict::Impossible if self.backlogged.is_some() => {
                    self.wants_room = self.backlogged;
                    continue;
                }
                Verdict::Impossible => return Err(self.shortfall(false)),
                Verdict::Pending => {}
            }
            let event = match select(self.registration.mailbox.next(), timer.as_mut()).await {
                Either::Left((event, _)) => Some(event),
                Either::Right(_) => None,
            };
            match event {
                Some(event) => self.open(event),
                None if self.hedge.take().is_some_and(|hedge| hedge < deadline) => {
                    (0..self.parts.len()).for_each(|part| self.ask(part, self.parts[part].spare));
                    self.resend_what_is_needed();
                    timer.as_mut().reset(deadline);
                }
                None if std::mem::take(&mut self.wishing) => {}
                None => return Err(self.shortfall(true)),
            }
        }
    }

    /// Fails if the shards have indeed moved, so that the request starts afresh by the new catalog.
    async fn fetch_catalog(&mut self) -> Result<(), Failure> {
        let (catalog, version) = (&self.goal.home.replicas.catalog, self.stale_from.take());
        catalog.await_version(version.unwrap_or(0), self.goal.deadline).await;
        match catalog.moved(self.goal.relation) {
            Some(_) => {
                Err(Failure::new(Reason::Timeout, "the deadline passed as the rows were moving"))
            }
            None => Ok(()),
        }
    }

    /// Asks the spare copies too, and waits until `until` for all.
    pub async fn hear_all(&mut self, until: Instant) -> Result<(), Failure> {
        self.hedge = None;
        (0..self.parts.len()).for_each(|part| self.ask(part, self.parts[part].spare));
        self.collect_the_rest(until.min(self.goal.deadline)).await;
        self.collect().await
    }

    /// Waits for the copies that have yet to answer, and takes those that don't by `until` as silent.
    pub async fn collect_the_rest(&mut self, until: Instant) {
        let mut timer = pin!(sleep_until(until));
        while self.parts.iter().any(|part| !part.tally.awaited.is_empty()) {
            let event = match select(self.registration.mailbox.next(), timer.as_mut()).await {
                Either::Left((event, _)) => event,
                Either::Right(_) => break,
            };
            self.open(event);
        }
        self.parts.iter_mut().for_each(|part| part.refuse(part.tally.awaited, Refusal::Silent));
    }

    fn verdict(&self) -> Verdict {
        self.parts
            .iter()
            .map(|part| sufficient(&part.requirement, part.tally))
            .min()
            .unwrap_or(Verdict::Met)
    }

    fn wish_is_pending(&self) -> bool {
        let is_pending = |part: &Part<'_>| {
            part.wish.as_ref().is_some_and(|wish| sufficient(wish, part.tally) == Verdict::Pending)
        };
        self.wishing && self.parts.iter().any(is_pending)
    }

    fn open(&mut self, event: Event) {
        match event {
            Event::Reply { part, node, reply } if usize::from(part) < self.parts.len() => {
                self.count(part.into(), node, reply)
            }
            Event::LinkDown(peer) => {
                for part in 0..self.parts.len() {
                    let lost = self.copies_at(part, peer);
                    self.parts[part].refuse(lost, Refusal::Unreachable);
                    self.settle(part, peer);
                    self.resend(part, |relay, _| relay == peer);
                }
            }
            Event::NotRelayed { part, target } if usize::from(part) < self.parts.len() => {
                let copies = self.copies(part.into());
                self.resend(part.into(), |_, copy| copies[copy].server == target);
            }
            Event::Reply { .. } | Event::NotRelayed { .. } | Event::Return(_) => {}
        }
    }

    fn count(&mut self, index: usize, node: NodeId, Reply { incarnation, result }: Reply) {
        self.find_room_for(&result);
        let copy = self.copies(index).iter().position(|&copy| copy == node);
        let part = &mut self.parts[index];
        let Some(copy) = copy.filter(|&copy| part.tally.awaited.contains(copy)) else { return };
        tracing::debug!(
            "{} replied: {}",
            self.goal.home.membership.layout().node_name(node),
            super::shortfall::describe(&result)
        );
        let note = self.trace.is_some().then(|| super::shortfall::describe(&result));
        match result {
            Ok(answer) => {
                part.tally = Tally {
                    took_part: part.tally.took_part | CopySet::only(copy),
                    awaited: part.tally.awaited - CopySet::only(copy),
                };
                part.counted.push((copy as u8, incarnation));
                match answer {
                    Answer::Page(page) => part.pages.push((copy, page)),
                    Answer::Counted(counted) => part.counts.push(counted),
                    Answer::Stamp(stamp) => self.greatest = self.greatest.max(stamp),
                    _ => {}
                }
            }
            Err(why) => {
                match why {
                    Refusal::Fenced(fence) => drop(self.goal.home.clock.adjust_clock(fence.time())),
                    Refusal::Stale(version) => self.stale_from = self.stale_from.max(Some(version)),
                    _ => {}
                }
                part.refuse(CopySet::only(copy), why);
            }
        }
        self.settle(index, node.server);
        if let Some(note) = note {
            self.record(index, copy, note);
        }
    }

    /// The first large page takes room for all that are likely to follow.
    fn find_room_for(&mut self, result: &Result<Answer, Refusal>) {
        let (home, bytes) = match result {
            Ok(Answer::Page(page)) if self.page_room.is_none() => {
                (self.goal.home, page.entries.iter().map(Entry::size).sum())
            }
            Err(Refusal::Backlogged) => (self.goal.home, limits::RECORD_BYTES.max),
            _ => return,
        };
        if bytes > home.settings.large_answer_bytes() {
            let needed =
                self.parts.iter().map(|part| part.requirement.needed_within(part.shard.all()));
            let wanted = bytes * needed.sum::<u32>() as usize;
            let wanted = wanted.min(home.settings.page_room_bytes() as usize) as u32;
            if result.is_err() {
                self.backlogged = Some(wanted);
            } else {
                self.page_room = home.page_room.try_acquire_many(wanted).ok();
                self.wants_room = self.page_room.is_none().then_some(wanted);
            }
        }
    }

    /// Follows up on an answer from `server`, or on its loss.
    fn settle(&mut self, index: usize, server: ServerId) {
        let (there, part) = (self.copies_at(index, server), &mut self.parts[index]);
        if ((part.tally.awaited - part.spare) & there).is_empty() {
            part.permits.retain(|(peer, _)| *peer != server);
        }
        if !part.refusals.is_empty() && !part.spare.is_empty() {
            self.ask_more(index);
        }
    }

    /// Takes back the replies of nodes that have been lost since. Says whether there were any.
    pub fn drop_superseded(&mut self) -> bool {
        let mut any = false;
        for index in 0..self.parts.len() {
            let (home, copies, part) = (self.goal.home, self.copies(index), &mut self.parts[index]);
            let void = part.counted.iter().filter(|(copy, incarnation)| {
                home.incarnations.is_superseded(copies[usize::from(*copy)], *incarnation)
            });
            let void = void.map(|(copy, _)| usize::from(*copy)).collect::<CopySet>()
                & part.tally.took_part;
            if !void.is_empty() {
                part.tally.took_part = part.tally.took_part - void;
                part.pages.retain(|(copy, _)| !void.contains(*copy));
                part.refusals.extend(void.iter().map(|copy| (copy, Refusal::Rebuilding)));
                self.ask_more(index);
                any = true;
            }
        }
        any
    }

    fn record(&mut self, index: usize, copy: usize, note: String) {
        let (node, verdict, part) = (self.copies(index)[copy], self.verdict(), &self.parts[index]);
        if let Some((started, replies)) = self.trace.as_deref_mut() {
            replies.push(TraceReply {
                dc: self.goal.home.membership.layout().home_name(node.server).to_owned(),
                server: self.goal.home.membership.layout().name(node.server).to_owned(),
                node: u32::from(node.index) + 1,
                fragments: part.shard.fragments.clone(),
                elapsed: started.elapsed(),
                counted: part.tally.took_part.contains(copy),
                note,
                verdict,
            });
        }
    }

    /// The replies so far, if they were asked for.
    pub fn take_trace(&mut self) -> Option<Box<Trace>> {
        let (_, replies) = *self.trace.take()?;
        let weakest = self.parts.iter().min_by_key(|part| part.tally.took_part.count());
        let counts = weakest.map(|part| {
            self.goal.counts(part.shard, part.shard.serving(), part.tally.took_part, &part.refusals)
        });
        let ((needed, copies), policy) = (counts.unwrap_or_default(), self.goal.policy.to_string());
        Some(Box::new(Trace { policy, replies, needed, copies }))
    }
}

pub(super) fn no_room_for_pages() -> Failure {
    Failure::new(
        Reason::Overloaded,
        "too many large rows are being read at once; back off and try again",
    )
}

//! Watching a tunable or a linearizable relation.
//!
//! A watcher follows the change history of every copy that its policy can count. It gives each key's
//! latest record at least once, and only when enough copies hold it. For each copy that its cursor
//! *names*, all that the copy held at that mark has been given, or has given way to something later. A
//! copy that is not named gets there by a scan. It leaves out any order between keys.
//!
//! - `cursor` is what a watcher knows of each shard, and says when that no longer rules out a gap.
//! - `follow` asks the named copies for their changes.
//! - `shared_polls` lets watchers of the same keys ask once between them.
//! - `scan` sends the initial rows, and names a copy.
//! - `outbox` holds records until they may be events, and drops repeats.

mod cursor;
mod follow;
mod outbox;
mod scan;
mod shared_polls;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use quorate_model::limits::KIB;
use quorate_model::predicate::Plan;
use quorate_model::{Entry, Failure, NodeId, Policy, Reason, Relation};
use quorate_storage::node::Command;
use quorate_storage::{decode, encode};
use tokio::time::{Instant, timeout_at};

use self::cursor::ShardCursor;
use self::follow::{Followed, Polled};
use self::outbox::Outbox;
use self::scan::Scan;
pub(crate) use self::shared_polls::SharedPolls;
use crate::Server;

pub const BOOKMARK_INTERVAL: Duration = Duration::from_secs(2);
/// A bookmark waits this long for a moment at which it takes no large write-back.
const BOOKMARK_GRACE: Duration = Duration::from_millis(500);
/// A watch that has had too few copies for this long ends.
const STUCK_PATIENCE: Duration = Duration::from_millis(1900);
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

pub struct Watch {
    pub relation: Arc<Relation>,
    pub plan: Arc<Plan>,
    /// Instead of the relation's own.
    pub policy: Option<Policy>,
    pub since: Since,
}

pub enum Since {
    Now,
    /// It begins with the present rows.
    Rows,
    Bookmark(Bytes),
}

/// An empty one only shows that the watch lives.
#[derive(Debug, Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    /// The position after them.
    pub bookmark: Option<Bytes>,
    /// Nothing more was waiting.
    pub is_current: bool,
}

/// It works only while it is asked for a batch, so a slow one costs nothing but its place.
pub struct Watcher {
    server: Arc<Server>,
    relation: Arc<Relation>,
    plan: Arc<Plan>,
    policy: Option<Policy>,
    /// By index, for those that can have a key that it is about.
    shards: BTreeMap<u16, Followed>,
    polls: FuturesUnordered<BoxFuture<'static, Polled>>,
    last_poll: u64,
    scan: Option<Scan>,
    /// The shards whose initial rows have yet to be sent.
    initial: Vec<u16>,
    outbox: Outbox,
    /// It has given a bookmark.
    is_in_place: bool,
    bookmark_at: Instant,
    stuck_since: Option<Instant>,
    /// When it gave its last batch.
    left_at: Instant,
}

impl Watcher {
    pub async fn start(server: &Arc<Server>, watch: Watch) -> Result<Self, Failure> {
        let Watch { relation, plan, policy, since } = watch;
        relation.check_override(policy.as_ref())?;
        let mut watcher = Self {
            server: Arc::clone(server),
            relation,
            plan,
            policy,
            shards: BTreeMap::new(),
            polls: FuturesUnordered::new(),
            last_poll: 0,
            scan: None,
            initial: Vec::new(),
            outbox: Outbox::default(),
            is_in_place: false,
            bookmark_at: server.tasks.next_tick(BOOKMARK_INTERVAL),
            stuck_since: None,
            left_at: Instant::now(),
        };
        if let Since::Bookmark(bookmark) = &since {
            let (version, mut cursors): (u32, Vec<ShardCursor>) =
                decode(bookmark).map_err(|_| Failure::gap("the cursor is garbled"))?;
            server.catalog.await_version(version, Instant::now() + STUCK_PATIENCE).await;
            let latest = server.catalog.current().by_id(watcher.relation.id).cloned();
            watcher.relation = latest.filter(|own| own.placement.stage() >= version).ok_or_else(|| {
                Failure::new(Reason::NotReady, "this server has yet to hear where the cursor's rows have moved; try another")
            })?;
            ShardCursor::check(&mut cursors, server.layout())?;
            watcher.place(&cursors, true)?;
        } else {
            watcher.place(&[], false)?;
            watcher.begin(matches!(since, Since::Rows)).await?;
        }
        Ok(watcher)
    }

    /// It takes a few seconds at most. After a failure, or if it is dropped, only a bookmark can go on.
    pub async fn next(&mut self) -> Result<Batch, Failure> {
        self.outbox.note_absence(self.left_at.elapsed());
        let batch = self.next_batch().await;
        self.left_at = Instant::now();
        batch
    }

    async fn next_batch(&mut self) -> Result<Batch, Failure> {
        loop {
            self.review()?;
            let now = Instant::now();
            if now >= self.conclude_at() || self.awaits_bookmark() {
                return self.conclude().await;
            }
            if self.outbox.is_due(now) {
                self.settle().await?;
            }
            if self.outbox.has_events() {
                return Ok(Batch { entries: self.outbox.take_events(), ..Batch::default() });
            }
            if self.scan_awhile().await? {
                self.take_answered()?;
                continue;
            }
            let wake_at = self.outbox.due_at().into_iter().fold(self.conclude_at(), Instant::min);
            match timeout_at(wake_at, self.polls.next()).await {
                Ok(Some(polled)) => self.take(polled).and_then(|()| self.take_answered())?,
                Ok(None) => tokio::time::sleep_until(wake_at).await,
                Err(_) => {}
            }
        }
    }

    /// Takes the pages that have come, about one of each copy. A row's copies are then mostly met together.
    fn take_answered(&mut self) -> Result<(), Failure> {
        for _ in 0..self.polls.len() {
            let Some(Some(polled)) = self.polls.next().now_or_never() else { break };
            self.take(polled)?;
        }
        Ok(())
    }

    fn conclude_at(&self) -> Instant {
        match self.outbox.holds_back_much() && self.scan.is_none() {
            true => self.bookmark_at + BOOKMARK_GRACE,
            false => self.bookmark_at,
        }
    }

    /// Roughly what it takes in memory between two batches.
    pub fn held_bytes(&self) -> usize {
        let copies = self.shards.values().flat_map(|shard| shard.copies.values());
        self.outbox.held_bytes() + copies.map(|copy| KIB + copy.page_bytes).sum::<usize>()
    }

    fn review(&mut self) -> Result<(), Failure> {
        let latest = self.server.catalog.current().by_id(self.relation.id).cloned();
        let latest = latest.ok_or_else(|| {
            Failure::new(
                Reason::UnknownRelation,
                format!("{} has been dropped", self.relation.name),
            )
        })?;
        if !Arc::ptr_eq(&latest, &self.relation) {
            self.relation = latest;
            let cursors = self.cursors();
            self.place(&cursors, false)?;
        }
        Ok(())
    }

    fn cursors(&self) -> Vec<ShardCursor> {
        self.shards.values().map(|shard| shard.cursor.clone()).collect()
    }

    /// The first comes as soon as it can.
    fn awaits_bookmark(&self) -> bool {
        !self.is_in_place
            && self.initial.is_empty()
            && self.shards.values().all(Followed::is_sufficient)
    }

    /// Makes events of all that is held back.
    async fn settle(&mut self) -> Result<(), Failure> {
        let entries = self.outbox.unsettled();
        if !entries.is_empty() {
            let settled =
                self.server.delegates.settle(&self.relation, self.policy.as_ref(), &entries);
            Box::pin(settled).await.map_err(|why| {
                let reason =
                    if why.reason == Reason::Timeout { Reason::TooFewCopies } else { why.reason };
                Failure::new(reason, format!("a change can't be brought to enough copies: {why}"))
            })?;
        }
        entries.into_iter().for_each(|entry| self.outbox.release(entry));
        Ok(())
    }

    /// Gives a bookmark, if every shard has enough copies.
    async fn conclude(&mut self) -> Result<Batch, Failure> {
        self.settle().await?;
        let entries = self.outbox.take_events();
        self.outbox.forget_older();
        self.bookmark_at = self.server.tasks.next_tick(BOOKMARK_INTERVAL);
        for shard in self.shards.values_mut() {
            shard.cursor.note_losses(&self.server, shard.fewest_holders)?;
            shard.raise_floor();
        }
        self.name_scanned()?;
        if !self.initial.is_empty() {
            return Ok(Batch { entries, ..Batch::default() });
        }
        if self.shards.values().all(Followed::is_sufficient) {
            (self.is_in_place, self.stuck_since) = (true, None);
            ShardCursor::note_bookmark(
                self.shards.values_mut().map(|own| &mut own.cursor),
                &self.server,
            );
            let bookmark = Some(encode(&(self.relation.placement.stage(), self.cursors())));
            return Ok(Batch {
                entries,
                bookmark,
                is_current: self.shards.values().all(Followed::is_current),
            });
        }
        let is_scanned =
            |shard, node| self.scan.as_ref().is_some_and(|scan| scan.names(shard, node));
        match self
            .shards
            .iter()
            .find(|(index, own)| !own.can_recover(&self.server, |node| is_scanned(**index, node)))
        {
            Some((_, short)) if self.is_stuck() => {
                return Err(short.shortfall(&self.server, &self.relation));
            }
            Some(_) => self.stuck_since = self.stuck_since.or(Some(Instant::now())),
            None => self.stuck_since = None,
        }
        Ok(Batch { entries, ..Batch::default() })
    }

    fn is_stuck(&self) -> bool {
        self.stuck_since.is_some_and(|since| since.elapsed() >= STUCK_PATIENCE)
    }
}

impl Server {
    /// Keeps a node's change history within the settings.
    pub(crate) async fn trim_changes(self: Arc<Self>, node: NodeId) {
        loop {
            self.tasks.tick(TRIM_INTERVAL).await;
            self.shared_polls.tidy();
            let share = self.settings.history_bytes / 2 / self.local.ids().count().max(1) as u64;
            let mut report = self.local.node(node).report();
            // One step removes only so much.
            while let Some(before) = report.change_bytes {
                let (now, most_bytes) = (self.clock.now(), if report.full { 0 } else { share });
                let oldest = now.minus(self.settings.lease());
                self.local
                    .command(node, Command::TrimChanges { now, oldest, most_bytes })
                    .await
                    .ok();
                report = self.local.node(node).report();
                report.change_bytes.take_if(|after| *after >= before);
            }
        }
    }
}

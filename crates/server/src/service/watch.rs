//! A watch, from the public messages to whatever keeps the relation's history.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_consensus::LogWatcher;
use quorate_model::{Entry, Failure, Reason, Relation, RelationId, Right, limits};
use quorate_replication::{BOOKMARK_INTERVAL, Batch, Since, Watch, Watcher};
use quorate_storage::encode;
use quorate_wire::{decode_plan, decode_policy, v1};
use tokio::time::{Instant, sleep};
use xxhash_rust::xxh3::xxh3_64;

use super::caller::Caller;
use super::cursor::{Cursor, check_age};
use super::events::{self, EncodedEvents};
use super::pool::Held;
use super::{Frontend, Home, deadline_in};

/// A message ends at the event that takes it past this.
const MESSAGE_BYTES: usize = limits::MIB;
/// What a watcher is taken to need, besides the events that it holds.
const OVERHEAD_BYTES: usize = 4 * limits::KIB;
/// For other watchers to take their events.
const ROOM_PATIENCE: Duration = Duration::from_secs(2);

pub struct Watches {
    /// The last id, and the open watches, each with when it last had every change.
    open: Mutex<(u64, BTreeMap<u64, Instant>)>,
    encoded: EncodedEvents,
}

impl Watches {
    pub fn new(memory_bytes: usize) -> Self {
        Self { open: Mutex::default(), encoded: EncodedEvents::new(memory_bytes) }
    }

    pub fn count(&self) -> usize {
        self.open.lock().1.len()
    }

    /// Of the one that is furthest behind, beyond the time between two bookmarks.
    pub fn lag(&self) -> Duration {
        let longest = self.open.lock().1.values().min().map(Instant::elapsed);
        longest.unwrap_or_default().saturating_sub(BOOKMARK_INTERVAL)
    }
}

/// A watch's place among them, for as long as it lives.
struct Seat {
    frontend: Arc<Frontend>,
    id: u64,
}

impl Seat {
    fn take(frontend: &Arc<Frontend>) -> Result<Self, Failure> {
        let (most, (last_id, open)) =
            (frontend.network.config.watchers, &mut *frontend.watches.open.lock());
        if open.len() >= most {
            let why = format!(
                "this server has its limit of {most} watchers; close some, use another server, or raise `watchers` under [limits]"
            );
            return Err(Failure::new(Reason::Overloaded, why));
        }
        *last_id += 1;
        open.insert(*last_id, Instant::now());
        Ok(Self { frontend: Arc::clone(frontend), id: *last_id })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let watches = &self.frontend.watches;
        watches.open.lock().1.remove(&self.id);
        if watches.count() <= 1 {
            watches.encoded.clear();
        }
    }
}

enum Source {
    Log(Box<LogWatcher>),
    Copies(Box<Watcher>),
}

/// It asks for more only once the client has room for all that it has.
pub(super) struct Stream {
    seat: Seat,
    home: Arc<Home>,
    caller: Caller,
    source: Source,
    relation: Arc<Relation>,
    /// See [`Cursor::keys`].
    keys: u64,
    described: Option<u32>,
    /// What is left of the last batch.
    entries: VecDeque<Entry>,
    bookmark: Option<Bytes>,
    /// When the last batch was made, once the watch is in place.
    last_batch: Option<Instant>,
    room: Option<Held>,
}

impl Stream {
    pub async fn begin(
        frontend: &Arc<Frontend>,
        home: &Arc<Home>,
        caller: Caller,
        mut request: v1::WatchRequest,
    ) -> Result<Self, Failure> {
        let server = &home.server;
        caller.check(
            &server.catalog.current(),
            Right::Read,
            &request.relation,
            &mut request.relation_id,
        )?;
        limits::REQUEST_BYTES.check(prost::Message::encoded_len(&request))?;
        let seat = Seat::take(frontend)?;
        let cursor =
            (!request.cursor.is_empty()).then(|| Cursor::from_text(&request.cursor)).transpose()?;
        server.catalog.catch_up(deadline_in(0)).await;
        let relation = match request.relation_id {
            0 => server.catalog.current().find(&request.relation).cloned()?,
            id => find(home, RelationId(id), &request.relation)?,
        };
        let plan = decode_plan(&relation, request.predicate)?;
        if plan.tests_values() {
            return Err(Failure::bad_input(
                "a watch tests only key columns, since a delete has no others; test the values of its events yourself",
            ));
        }
        let keys = xxh3_64(&encode(&plan.interest(&(0..=u64::MAX))));
        let since = match cursor {
            Some(cursor) if cursor.cluster != home.cluster => {
                return Err(Failure::gap("the cursor is of another cluster"));
            }
            Some(cursor) if cursor.relation != relation.id => {
                return Err(Failure::gap(format_args!(
                    "the cursor is of another relation, or {} has been replaced or restored since",
                    relation.name
                )));
            }
            Some(cursor) if cursor.keys != keys => {
                return Err(Failure::gap("the cursor is of a watch with another predicate"));
            }
            Some(cursor) => {
                check_age(server.clock.now().since(cursor.given), server.settings.history)?;
                Since::Bookmark(cursor.position)
            }
            None if request.initial => Since::Rows,
            None => Since::Now,
        };
        let policy = decode_policy(&request.policy)?;
        let watch = Watch { relation: Arc::clone(&relation), plan, policy, since };
        let source = match relation.is_ordered() {
            true => Source::Log(home.consensus.watch(watch).await?.into()),
            false => Source::Copies(Watcher::start(server, watch).await?.into()),
        };
        let (home, entries) = (Arc::clone(home), VecDeque::new());
        Ok(Self {
            seat,
            home,
            caller,
            source,
            relation,
            keys,
            described: None,
            entries,
            bookmark: None,
            last_batch: None,
            room: None,
        })
    }

    pub async fn next(
        mut self: Box<Self>,
    ) -> Result<Option<(v1::WatchResponse, Box<Self>)>, Failure> {
        let mut fetched = Some(Ok(()));
        if self.entries.is_empty() {
            let frontend = Arc::clone(&self.seat.frontend);
            self.room = None;
            fetched = frontend.draining.run_until_cancelled(self.fetch()).await;
        }
        // That the relation has been dropped says more than any failure which came of it.
        self.relation = find(&self.home, self.relation.id, &self.relation.name)?;
        fetched.unwrap_or_else(|| Err(self.seat.frontend.not_ready("is stopping")))?;
        let server = &self.home.server;
        self.caller.check_still_reads(&server.catalog.current(), &self.relation)?;

        let (relation, mut response) = (&self.relation, v1::WatchResponse::default());
        if self.described.replace(relation.schema.version) != Some(relation.schema.version) {
            response.relation = Some(v1::Relation::describe(relation, server.layout()));
        }
        // The public encoding spends a few more bytes on each column than the stored one.
        let (overhead, mut bytes) = (32 + 6 * relation.schema.columns().count(), 0);
        response.events.reserve(self.entries.len().min(MESSAGE_BYTES / overhead));
        let watches = &self.seat.frontend.watches;
        let shared = (watches.count() > 1).then_some(&watches.encoded);
        while bytes < MESSAGE_BYTES
            && let Some(entry) = self.entries.pop_front()
        {
            bytes += entry.size() + overhead;
            response.events.push(match shared {
                Some(shared) => shared.share(relation, &entry)?,
                None => events::encode(relation, &entry)?,
            });
        }
        if let Some(position) = self.bookmark.take_if(|_| self.entries.is_empty()) {
            let (cluster, given) = (self.home.cluster, server.clock.now());
            response.cursor =
                Cursor { cluster, relation: relation.id, keys: self.keys, given, position }
                    .to_text();
        }
        self.hold();
        Ok(Some((response, self)))
    }

    fn hold(&mut self) {
        let (pool, own) = (&self.seat.frontend.watched, &self.caller.connection.holdings.watched);
        let of_source =
            if let Source::Copies(watcher) = &self.source { watcher.held_bytes() } else { 0 };
        self.room = Some(pool.overdraw(
            own,
            OVERHEAD_BYTES + of_source + self.entries.iter().map(Entry::size).sum::<usize>(),
        ));
    }

    async fn fetch(&mut self) -> Result<(), Failure> {
        let (server, frontend, began) = (&self.home.server, &self.seat.frontend, Instant::now());
        check_age(
            self.last_batch.map(|at| at.elapsed()).unwrap_or_default(),
            server.settings.history,
        )?;
        while !frontend.watched.has_room(&self.caller.connection.holdings.watched) {
            if began.elapsed() >= ROOM_PATIENCE {
                return Err(Failure::new(
                    Reason::Overloaded,
                    "too many events wait for their watchers to take them; read or close the watches that are open",
                ));
            }
            sleep(Duration::from_millis(5)).await;
        }
        let Batch { entries, bookmark, is_current } = match &mut self.source {
            Source::Log(watcher) => watcher.next().await,
            Source::Copies(watcher) => watcher.next().await,
        }?;
        if is_current {
            frontend.watches.open.lock().1.insert(self.seat.id, Instant::now());
        }
        if bookmark.is_some() || self.last_batch.is_some() {
            self.last_batch = Some(Instant::now());
        }
        // An event without the columns that this server has not heard of would never come again.
        let is_newer = |schema: &quorate_model::Schema| {
            entries
                .iter()
                .any(|entry| !entry.record.is_tombstone() && schema.is_older_than(&entry.record))
        };
        let deadline = deadline_in(0);
        while !self.relation.is_ordered()
            && is_newer(&find(&self.home, self.relation.id, &self.relation.name)?.schema)
        {
            if Instant::now() >= deadline {
                return Err(frontend.not_ready(
                    "has yet to hear of the relation's latest columns; try another server",
                ));
            }
            sleep(Duration::from_millis(5)).await;
        }
        (self.entries, self.bookmark) = (entries.into(), bookmark);
        Ok(())
    }
}

fn find(home: &Home, id: RelationId, name: &str) -> Result<Arc<Relation>, Failure> {
    let catalog = home.server.catalog.current();
    catalog.by_id(id).cloned().ok_or_else(|| match catalog.has_dropped(id) {
        true => Failure::new(
            Reason::UnknownRelation,
            format!("{:.128} has been dropped", name.escape_debug().to_string()),
        ),
        false => Failure::new(
            Reason::NotReady,
            "this server has not heard of the relation yet; try another",
        ),
    })
}

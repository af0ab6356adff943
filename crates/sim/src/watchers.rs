//! Watchers that come, stall and resume at any server, under all the faults.
//!
//! Each keeps a mirror, and starts again when it is told of a gap. In the end every mirror must equal the
//! store, and every watcher of a serializable relation must have seen each commit once, in order.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use quorate_consensus::LogWatcher;
use quorate_model::{
    Entry, Failure, Guarantee, Key, Policy, Reason, Record, Relation, Selector, ServerId,
    Timestamp, Value,
};
use quorate_replication::{Batch, Since, Watch, Watcher};
use tokio::time::{Instant, sleep};

use crate::ordered;
use crate::world::{Home, World, keys_between, row};

const PATIENCE: Duration = Duration::from_secs(60);

/// An open watch on a relation of any guarantee.
pub enum Stream {
    Log(Box<LogWatcher>),
    Copies(Box<Watcher>),
}

impl Stream {
    /// Of the keys in a range.
    pub async fn open(
        home: &Home,
        relation: &Arc<Relation>,
        keys: std::ops::Range<i64>,
        policy: Option<Policy>,
        since: Since,
    ) -> Result<Self, Failure> {
        let Selector::Where(plan) = keys_between(relation, keys.start, keys.end) else {
            unreachable!("a range is a predicate")
        };
        let watch = Watch { relation: home.placed(relation), plan, policy, since };
        match relation.is_ordered() {
            true => home.member().watch(watch).await.map(|own| Self::Log(own.into())),
            false => Watcher::start(&home.server, watch).await.map(|own| Self::Copies(own.into())),
        }
    }

    pub async fn next(&mut self) -> Result<Batch, Failure> {
        match self {
            Self::Log(watcher) => watcher.next().await,
            Self::Copies(watcher) => watcher.next().await,
        }
    }
}

pub(crate) struct Mirror {
    relation: Arc<Relation>,
    keys: std::ops::Range<i64>,
    policy: Option<Policy>,
    /// The server that it mostly goes to.
    favourite: Option<ServerId>,
    open: Option<(Home, Stream)>,
    bookmark: Option<Bytes>,
    rows: BTreeMap<Key, Record>,
    /// When its initial rows were whole.
    in_place: Option<Instant>,
    /// The values that have come since, if the relation is serializable.
    commits: BTreeSet<i64>,
    last_stamp: Timestamp,
    last_failure: Option<Failure>,
    gaps: usize,
}

/// Runs some until `stop` is set.
pub(crate) async fn run(world: &World, stop: &Cell<bool>) -> Result<Vec<Mirror>, String> {
    let dice = &world.dice;
    let follow = async |mut mirror: Mirror| {
        sleep(dice.millis(0..4000)).await;
        while !stop.get() {
            mirror.step(world).await?;
            if dice.one_in(30) {
                mirror.open.take_if(|_| dice.one_in(2));
                sleep(dice.millis(0..5000)).await;
            }
        }
        Ok(mirror)
    };
    let mut mirrors: Vec<Mirror> = (0..dice.number(0..=2)).map(|_| Mirror::new(world)).collect();
    // Two of the same keys at one server share their requests.
    if let Some(first) = mirrors.first_mut().filter(|_| dice.one_in(3)) {
        first.favourite = Some(dice.pick(world.layout().servers()));
        let (relation, keys) = (Arc::clone(&first.relation), first.keys.clone());
        let (policy, favourite) = (first.policy.clone(), first.favourite);
        mirrors.truncate(1);
        mirrors.push(Mirror { relation, keys, policy, favourite, ..Mirror::new(world) });
    }
    join_all(mirrors.into_iter().map(follow)).await.into_iter().collect()
}

/// Once the cluster has settled. It gives how many mirrors there were, and how many had no gap.
pub(crate) async fn finish(
    world: &World,
    mirrors: Vec<Mirror>,
    record: &ordered::Record,
) -> Result<[usize; 2], String> {
    let mut counts = [mirrors.len(), 0];
    for mut mirror in mirrors {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let is_current = mirror.step(world).await?;
            let wrong = if is_current {
                mirror.difference(world)
            } else {
                Some(format!("is behind: {:?}", mirror.last_failure))
            };
            match wrong {
                None => break,
                Some(why) if Instant::now() > deadline => {
                    return Err(format!("a watcher of {} {why}", mirror.relation.name));
                }
                // Its policy may be one that the relation's copies no longer fit.
                Some(_)
                    if mirror
                        .last_failure
                        .take_if(|why| why.reason == Reason::BadInput)
                        .is_some() =>
                {
                    mirror.policy = Some(Policy::All)
                        .filter(|_| mirror.relation.guarantee == Guarantee::Tunable)
                }
                Some(_) => {}
            }
        }
        mirror.check_commits(world, record)?;
        counts[1] += usize::from(mirror.gaps == 0);
    }
    Ok(counts)
}

impl Mirror {
    fn new(world: &World) -> Self {
        let (dice, scenario) = (&world.dice, &world.scenario);
        let relation = Arc::clone(dice.pick(scenario.catalog.relations()));
        let policy = (relation.guarantee == Guarantee::Tunable && dice.one_in(2))
            .then(|| scenario.random_policy(dice));
        let first = if dice.one_in(3) { dice.number(..scenario.keys as u64) as i64 } else { 0 };
        let (rows, commits, last_stamp) = Default::default();
        Self {
            relation,
            keys: first..scenario.keys,
            policy,
            favourite: None,
            open: None,
            bookmark: None,
            rows,
            in_place: None,
            commits,
            last_stamp,
            last_failure: None,
            gaps: 0,
        }
    }

    /// Takes one batch. Says whether that ended with a bookmark, and nothing more was waiting.
    async fn step(&mut self, world: &World) -> Result<bool, String> {
        match self.next_batch(world).await {
            Some(Ok(batch)) => return self.take(batch),
            Some(Err(why)) => {
                tracing::info!("a watch of {} ends: {why}", self.relation.name);
                if why.reason == Reason::Gap {
                    (self.bookmark, self.gaps) = (None, self.gaps + 1);
                }
                self.last_failure = Some(why);
            }
            None => {}
        }
        sleep(world.dice.millis(1..500)).await;
        Ok(false)
    }

    /// `None` if its server is down.
    async fn next_batch(&mut self, world: &World) -> Option<Result<Batch, Failure>> {
        let (home, stream) = match self.open.take() {
            Some((home, stream)) => (home, Some(stream)),
            None => {
                let favourite = self.favourite.filter(|_| !world.dice.one_in(4));
                let any = || world.dice.pick(world.layout().servers());
                (world.home(favourite.unwrap_or_else(any))?, None)
            }
        };
        if stream.is_none() && self.bookmark.is_none() {
            (self.rows, self.commits, self.in_place, self.last_stamp) = Default::default();
        }
        let fetch = async {
            let since = self.bookmark.clone().map_or(Since::Rows, Since::Bookmark);
            let mut stream = match stream {
                Some(stream) => stream,
                None => {
                    Stream::open(
                        &home,
                        &self.relation,
                        self.keys.clone(),
                        self.policy.clone(),
                        since,
                    )
                    .await?
                }
            };
            Ok((stream.next().await?, stream))
        };
        let fetched = home.crashed.run_until_cancelled(fetch).await?;
        Some(fetched.map(|(batch, stream)| {
            self.open = Some((home, stream));
            batch
        }))
    }

    fn take(&mut self, Batch { entries, bookmark, is_current }: Batch) -> Result<bool, String> {
        for Entry { key, record } in entries {
            tracing::info!(
                "a watcher of {} sees {} at {:?}, live: {}",
                self.relation.name,
                self.relation.schema.show_key(&key),
                record.stamp(),
                !record.is_tombstone()
            );
            if self.relation.is_ordered() && self.in_place.is_some() {
                let is_repeat = self.rows.get(&key).is_some_and(|held| *held == record);
                if std::mem::replace(&mut self.last_stamp, record.stamp()) > record.stamp()
                    || is_repeat
                {
                    return Err(format!(
                        "a watcher of {} saw {:?} again, or out of order",
                        self.relation.name,
                        record.stamp()
                    ));
                }
                if let Ok([Value::Int(value), ..]) =
                    self.relation.schema.decode_value(&record).as_deref()
                {
                    self.commits.insert(*value);
                }
            }
            if self.relation.is_ordered() || self.rows.get(&key).is_none_or(|held| *held < record) {
                self.rows.insert(key, record);
            }
        }
        if bookmark.is_some() {
            self.in_place.get_or_insert_with(Instant::now);
            self.bookmark = bookmark;
        }
        Ok(is_current)
    }

    /// No row that expires is left in a settled cluster.
    fn difference(&self, world: &World) -> Option<String> {
        let relation = world.placed(&self.relation);
        let lasting = |entry: &Entry| entry.record.purgeable_at().is_none();
        let shown = |entry: Entry| (row(&relation, &entry).0, entry.record.stamp());
        let stored = relation
            .shards()
            .flat_map(|shard| world.stored(relation.placement.copies(shard.index)[0], shard));
        let stored: BTreeMap<_, _> =
            stored.filter(lasting).map(shown).filter(|(key, _)| self.keys.contains(key)).collect();
        let own = self
            .rows
            .iter()
            .map(|(key, record)| Entry { key: key.clone(), record: record.clone() });
        let own: BTreeMap<_, _> = own.filter(lasting).map(shown).collect();
        let key = stored.keys().chain(own.keys()).find(|key| stored.get(key) != own.get(key))?;
        Some(format!("has {:?} for key {key}, and the store {:?}", own.get(key), stored.get(key)))
    }

    fn check_commits(&self, world: &World, record: &ordered::Record) -> Result<(), String> {
        let (Some(since), true) = (self.in_place, self.relation.is_ordered()) else {
            return Ok(());
        };
        let missed = |value: &i64| !self.commits.contains(value);
        match record
            .written_since(world, &self.relation, self.keys.clone(), since)
            .into_iter()
            .find(missed)
        {
            Some(value) => {
                Err(format!("a watcher of {} has missed the commit of {value}", self.relation.name))
            }
            None => Ok(()),
        }
    }
}

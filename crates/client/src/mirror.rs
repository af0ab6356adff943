//! A local copy of some rows, which a watch keeps current.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use quorate_model::{Key, Schema};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::transport::backoff;
use crate::{
    Column, Error, ErrorKind, Event, Events, Guarantee, IntoValues, Relation, Result, Row,
    Timestamp, Value, Watch,
};

/// With more keys without a row than this, and than with one, it loads the rows again to forget them.
const LEAST_FORGOTTEN: usize = 10_000;

impl Watch {
    /// Loads the rows, and keeps them current until the [`Mirror`] is dropped.
    ///
    /// ```
    /// # use quorate_client::Client;
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = quorate::DevCluster::start_temporary().await?;
    /// # let client = Client::connect(cluster.endpoints()).await?;
    /// let mut flags = client.watch("kv").mirror().await?;
    /// client.put("kv", "dark", "on").await?;
    /// while flags.get("dark")?.is_none() {
    ///     flags.changed().await;
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn mirror(self) -> Result<Mirror> {
        // The mirror tells of an outage at once, and goes on trying by itself.
        let watch = self.initial().resume("").patience(Duration::ZERO);
        let (events, copy) = load(&watch).await?;
        let (copy, (changes, changed)) = (Arc::new(RwLock::new(copy)), watch::channel(()));
        let mut task = JoinSet::new();
        task.spawn(Keeper { watch, copy: Arc::clone(&copy), changes }.run(events));
        Ok(Mirror { copy, changed, _task: Arc::new(task) })
    }
}

/// Some rows, in memory. It shows whole transactions, leaves out the rows that have expired by this
/// machine's clock, and loads all again after a gap. Clones share it.
#[derive(Clone)]
pub struct Mirror {
    copy: Arc<RwLock<Replica>>,
    changed: watch::Receiver<()>,
    _task: Arc<JoinSet<()>>,
}

impl Mirror {
    /// The row at `key`. It fails only for a key that does not fit the relation.
    pub fn get(&self, key: impl IntoValues) -> Result<Option<Row>> {
        let copy = self.copy.read();
        Ok(copy
            .rows
            .get(&copy.encode(key.into_values())?)
            .and_then(|slot| slot.live(SystemTime::now()))
            .cloned())
    }

    /// All its rows, in key order.
    pub fn rows(&self) -> Vec<Row> {
        let now = SystemTime::now();
        self.copy.read().rows.values().filter_map(|slot| slot.live(now)).cloned().collect()
    }

    /// The relation, which [decodes](Relation::decode) the rows.
    pub fn relation(&self) -> Relation {
        self.copy.read().relation.clone()
    }

    /// Why it is not being kept current, if it is not. It then has its last rows, and goes on trying.
    pub fn error(&self) -> Option<Error> {
        self.copy.read().error.clone()
    }

    /// Waits until its rows or its error may have changed, since it was made or this last returned.
    pub async fn changed(&mut self) {
        self.changed.changed().await.ok();
    }
}

impl fmt::Debug for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mirror").field(&self.copy.read().relation.name).finish()
    }
}

/// A key without a row keeps its stamp, so that no late event brings an older one back.
struct Slot {
    timestamp: Timestamp,
    row: Option<Row>,
}

impl Slot {
    fn live(&self, now: SystemTime) -> Option<&Row> {
        self.row.as_ref().filter(|row| row.expires_at.is_none_or(|expiry| expiry > now))
    }
}

struct Replica {
    relation: Relation,
    keys: Schema,
    rows: BTreeMap<Key, Slot>,
    /// No row expires before this.
    next_expiry: Option<SystemTime>,
    /// The slots without a row.
    empty: usize,
    cursor: String,
    error: Option<Error>,
}

impl Replica {
    fn new(relation: &Relation) -> Self {
        let keys = Schema::new(relation.key.iter().map(Column::to_model).collect(), Vec::new());
        Self {
            relation: relation.clone(),
            keys,
            rows: BTreeMap::new(),
            next_expiry: None,
            empty: 0,
            cursor: String::new(),
            error: None,
        }
    }

    fn encode(&self, key: Vec<Value>) -> Result<Key> {
        self.keys
            .encode_key(key.into_iter().map(|value| value.into_wire().into()))
            .map_err(Error::from_model)
    }

    fn is_ordered(&self) -> bool {
        self.relation.guarantee == Guarantee::Serializable
    }

    fn apply(&mut self, event: Event) -> Result<()> {
        let (key, slot) = match event {
            Event::Put(row) => (row.key.clone(), Slot { timestamp: row.timestamp, row: Some(row) }),
            Event::Delete { key, timestamp } => (key, Slot { timestamp, row: None }),
            Event::Bookmark(cursor) => {
                self.cursor = cursor;
                return Ok(());
            }
        };
        let key = self.encode(key)?;
        if !self.is_ordered()
            && self.rows.get(&key).is_some_and(|held| held.timestamp >= slot.timestamp)
        {
            return Ok(());
        }
        let expiry = slot.row.as_ref().and_then(|row| row.expires_at);
        self.next_expiry = self.next_expiry.into_iter().chain(expiry).min();
        let before = if slot.row.is_none() && self.is_ordered() {
            self.rows.remove(&key)
        } else {
            self.empty += usize::from(slot.row.is_none());
            self.rows.insert(key, slot)
        };
        self.empty -= usize::from(before.is_some_and(|slot| slot.row.is_none()));
        Ok(())
    }

    /// Older rows read an added column as null, and a dropped one too. Says whether there was an alteration.
    fn go_by(&mut self, relation: &Relation) -> bool {
        if !relation.differs_from(&self.relation) {
            return false;
        }
        self.relation = relation.clone();
        for row in self.rows.values_mut().filter_map(|slot| slot.row.as_mut()) {
            row.value.resize(relation.value.len(), Value::Null);
            row.value
                .iter_mut()
                .zip(&relation.value)
                .filter(|(_, column)| column.dropped)
                .for_each(|(value, _)| *value = Value::Null);
        }
        true
    }

    /// Says whether any row had expired.
    fn expire(&mut self) -> bool {
        let (now, is_ordered) = (SystemTime::now(), self.is_ordered());
        if self.next_expiry.is_none_or(|expiry| expiry > now) {
            return false;
        }
        self.rows
            .values_mut()
            .filter(|slot| slot.live(now).is_none())
            .for_each(|slot| slot.row = None);
        self.rows.retain(|_, slot| slot.row.is_some() || !is_ordered);
        self.empty = self.rows.values().filter(|slot| slot.row.is_none()).count();
        self.next_expiry =
            self.rows.values().filter_map(|slot| slot.row.as_ref()?.expires_at).min();
        true
    }
}

async fn next(events: &mut Events) -> Result<(Event, &Relation)> {
    let event = events.next().await.ok_or_else(Error::unexpected_answer)??;
    Ok((event, events.relation().ok_or_else(Error::unexpected_answer)?))
}

async fn load(watch: &Watch) -> Result<(Events, Replica)> {
    let (mut events, mut loaded) = (watch.clone().events(), None);
    loop {
        let (event, relation) = next(&mut events).await?;
        let copy = loaded.get_or_insert_with(|| Replica::new(relation));
        copy.go_by(relation);
        copy.apply(event)?;
        if let Some(copy) = loaded.take_if(|copy| !copy.cursor.is_empty()) {
            return Ok((events, copy));
        }
    }
}

struct Keeper {
    watch: Watch,
    copy: Arc<RwLock<Replica>>,
    changes: watch::Sender<()>,
}

impl Keeper {
    /// A sweep looks at every row, so they come no more often than this.
    const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

    async fn run(mut self, mut events: Events) {
        let mut failures = 0;
        loop {
            let ended = self.follow(&mut events, &mut failures).await;
            let mut watch = self.watch.clone();
            let may_resume =
                ended.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotApplied);
            self.fail(ended.err(), &mut failures).await;
            if may_resume {
                let copy = self.copy.read();
                watch.request.relation_id = copy.relation.id;
                events = watch.resume(&copy.cursor).events();
                continue;
            }
            events = loop {
                match load(&watch).await {
                    Ok((events, copy)) => {
                        *self.copy.write() = copy;
                        break events;
                    }
                    Err(error) => self.fail(Some(error), &mut failures).await,
                }
            };
            self.changes.send_replace(());
        }
    }

    async fn fail(&mut self, error: Option<Error>, failures: &mut u32) {
        let Some(error) = error else { return };
        self.copy.write().error = Some(error);
        self.changes.send_replace(());
        *failures += 1;
        sleep(backoff(*failures)).await;
    }

    /// It returns without an error if the rows are to be loaded again.
    async fn follow(&mut self, events: &mut Events, failures: &mut u32) -> Result<()> {
        let (mut transactions, mut swept) = (Vec::new(), tokio::time::Instant::now());
        loop {
            let arrived = timeout(Self::SWEEP_INTERVAL, next(events)).await.ok().transpose()?;
            let (mut copy, mut has_changed) = (self.copy.write(), false);
            if swept.elapsed() >= Self::SWEEP_INTERVAL {
                (swept, has_changed) = (tokio::time::Instant::now(), copy.expire());
            }
            if let Some((event, relation)) = arrived {
                let is_bookmark = matches!(event, Event::Bookmark(_));
                transactions.push(event);
                if is_bookmark || !copy.is_ordered() {
                    has_changed |= transactions.len() > usize::from(is_bookmark);
                    transactions.drain(..).try_for_each(|event| copy.apply(event))?;
                    has_changed |= copy.go_by(relation);
                }
                if is_bookmark {
                    has_changed |= copy.error.take().is_some();
                    self.watch.request.relation.clone_from(&relation.name);
                    *failures = 0;
                }
            }
            if has_changed {
                self.changes.send_replace(());
            }
            if copy.empty > LEAST_FORGOTTEN.max(copy.rows.len() - copy.empty) {
                return Ok(());
            }
        }
    }
}

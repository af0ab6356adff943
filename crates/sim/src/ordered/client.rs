//! Clients of serializable relations.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quorate_checker::Request;
use quorate_consensus::{Committed, RequestId, Transaction};
use quorate_model::{
    Entry, Failure, Guarantee, Lifetime, Order, Outcome, Query, Reason, Relation, Rows, Selector,
};
use quorate_replication::{Read, RowSource, TraceId};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::counters::Fate;
use super::plan::{Cell, Cells, Plan};
use super::record::{Record, micros};
use crate::world::{Home, World, key, keys_between, row};

/// Few enough that transactions meet.
const KEYS: u64 = 8;

fn reading(request: Request, cells: &Cells) -> Request {
    cells.iter().fold(request, |request, (cell, value)| request.with_read(cell.name(), *value))
}

/// As a server does it, with the reads of one key gathered.
async fn read_page(
    home: &Home,
    relation: &Arc<Relation>,
    query: &Query,
    deadline: Instant,
) -> Result<Rows, Failure> {
    if query.only_key().is_none() {
        return home.member().read(relation, query, deadline).await;
    }
    let (relation, query, (sender, answer)) =
        (Arc::clone(relation), query.clone(), oneshot::channel());
    let read = Read { relation, query, policy: None, deadline, trace: false };
    home.member().start_read(read, TraceId::default(), |page| drop(sender.send(page)));
    answer.await.expect("every read is answered").map(|(rows, _)| rows)
}

pub(super) struct Client<'a> {
    id: u64,
    world: &'a World,
    record: &'a Record,
    /// What it last saw, so that its conditions often hold.
    believes: BTreeMap<String, Option<i64>>,
}

impl<'a> Client<'a> {
    pub fn new(id: u64, world: &'a World, record: &'a Record) -> Self {
        Self { id, world, record, believes: BTreeMap::new() }
    }

    pub async fn run(mut self, until: Instant) {
        let dice = &self.world.dice;
        let pause_ms = dice.pick([20, 200, 1000]);
        while Instant::now() < until {
            sleep(dice.millis(1..pause_ms)).await;
            let _inside = self.world.client_lock.read().await;
            let Some(home) = self.some_home() else { continue };
            let patience = dice.pick([100, 1000, 1000, 5000].map(Duration::from_millis));
            if dice.one_in(8) {
                self.increment(home, patience).await;
                continue;
            }
            if dice.one_in(2) {
                let plan = self.plan(&home);
                self.transact(home, &plan, patience).await.ok();
                continue;
            }
            let relation = dice.pick(relations(&home));
            let first = dice.number(..KEYS) as i64;
            let mut keys: Vec<i64> = (first..first + dice.pick([1, 1, 3, 8])).collect();
            let selector = if dice.one_in(2) {
                Selector::keys(keys.iter().map(|&number| key(&relation, number)).collect())
            } else {
                keys_between(&relation, first, first + keys.len() as i64)
            };
            let mut query = Query::new(selector, dice.pick([1, 2, 1000]));
            if dice.one_in(4) {
                query.order = Order::Descending;
                keys.reverse();
            }
            self.read(&home, &relation, query, &keys, dice.one_in(2), patience).await.ok();
        }
    }

    pub async fn read_and_write_everything(
        mut self,
        home: &Home,
        patience: Duration,
    ) -> Result<(), Failure> {
        let keys: Vec<i64> = (0..KEYS as i64).collect();
        for relation in relations(home) {
            let query = Query::new(keys_between(&relation, 0, KEYS as i64), 1000);
            self.read(home, &relation, query, &keys, true, patience).await?;
        }
        let plan = self.plan(home);
        match self.transact(home.clone(), &plan, patience).await {
            // Disks stall now and then even after the faults, and that may cost a leader its place.
            Err(why) if why.reason == Reason::NoMajority => {
                let plan = self.plan(home);
                self.transact(home.clone(), &plan, patience).await
            }
            result => result,
        }
    }

    fn some_home(&self) -> Option<Home> {
        self.world.home(self.world.dice.pick(self.world.layout().servers()))
    }

    fn plan(&self, home: &Home) -> Plan {
        let (dice, relations) = (&self.world.dice, relations(home));
        let cells = |most: u64| {
            let cell = |_| Cell {
                relation: Arc::clone(dice.pick(&relations)),
                key: dice.number(..KEYS) as i64,
            };
            let cells = (0..dice.number(..=most)).map(cell).map(|cell| (cell.name(), cell));
            cells.collect::<BTreeMap<_, _>>().into_values()
        };
        let value = |cell| (cell, (!dice.one_in(5)).then(|| self.record.fresh_value()));
        let belief =
            |cell: Cell| (cell.clone(), self.believes.get(&cell.name()).copied().flatten());
        Plan {
            expects: cells(2).map(belief).collect(),
            on_success: cells(4).map(value).collect(),
            on_failure: cells(1).map(value).collect(),
            updates: dice.one_in(3),
            lifetime: if dice.one_in(8) {
                Lifetime::For(dice.millis(1..4000))
            } else {
                Lifetime::Forever
            },
        }
    }

    /// With an id it is sent again, at any home, whether or not it was answered. Gives the first answer
    /// with its time, and whether any attempt's outcome is unknown.
    async fn send(
        &self,
        mut home: Home,
        transaction: &Transaction,
        patience: Duration,
    ) -> (Result<(Committed, Instant), Failure>, bool) {
        let world = self.world;
        let id = world.dice.one_in(2).then(|| world.request_id());
        let (mut answer, mut in_doubt): (Result<(Committed, Instant), _>, _) =
            (Err(crashed()), false);
        for _ in 0..if id.is_some() { world.dice.number(1..=4) } else { 1 } {
            match (attempt(&home, transaction, id, patience).await, &answer) {
                (Ok(again), Ok((first, _))) if again != *first => {
                    self.record.complain(format!("{first:?} was answered again as {again:?}"));
                }
                (Ok(first), Err(_)) => answer = Ok((first, Instant::now())),
                (Err(why), Err(_)) => {
                    tracing::info!(
                        "client {} at {}: {:?} {why}",
                        self.id,
                        home.server.layout().name(home.server.id()),
                        why.outcome
                    );
                    in_doubt |= why.outcome == Outcome::Unknown;
                    answer = Err(why);
                }
                (_, Ok(_)) => {}
            }
            home = self.some_home().unwrap_or(home);
        }
        (answer, in_doubt)
    }

    async fn increment(&self, home: Home, patience: Duration) {
        let relation = self.world.dice.pick(relations(&home));
        let (number, increment) = self.record.counters.begin(relation.id);
        let cell = Cell { relation, key: increment.key };
        let fate = match self.send(home, &cell.increment(increment.addend), patience).await {
            (Ok((mut committed, returned)), _) => {
                let record = committed.reads.pop().flatten().expect("an update gives its row");
                Fate::Answered(
                    row(&cell.relation, &Entry { key: cell.id().key, record }).1,
                    returned,
                )
            }
            (Err(_), true) => Fate::Unknown,
            (Err(_), false) => Fate::NotApplied,
        };
        tracing::info!("client {}: {increment:x?}: {fate:x?}", self.id);
        self.record.counters.end(number, fate);
    }

    async fn transact(
        &mut self,
        home: Home,
        plan: &Plan,
        patience: Duration,
    ) -> Result<(), Failure> {
        let (world, called) = (self.world, Instant::now());
        let (answer, in_doubt) = self.send(home, &plan.transaction(), patience).await;
        let (call, now) = (micros(world, called), micros(world, Instant::now()));
        match &answer {
            Ok((committed, returned)) => self.committed(plan, committed, called, *returned),
            Err(_) if in_doubt => {
                self.writing(
                    reading(Request::unknown(self.id, call), &plan.expects),
                    &plan.on_success,
                    plan,
                );
                self.writing(Request::unknown(self.id, call), &plan.on_failure, plan);
            }
            Err(_) => {
                for writes in [&plan.on_success, &plan.on_failure] {
                    self.writing(Request::not_applied(self.id, call, now), writes, plan);
                }
            }
        }
        answer.map(drop)
    }

    fn committed(
        &mut self,
        plan: &Plan,
        committed: &Committed,
        called: Instant,
        returned: Instant,
    ) {
        let found = plan.expects.iter().zip(&committed.reads).map(|((cell, _), record)| {
            let entry = record.clone().map(|record| Entry { key: cell.id().key, record });
            (cell.clone(), entry.map(|entry| self.value_of(&cell.relation, &entry, called)))
        });
        let found: Cells = found.collect();
        let values = |cells: &Cells| cells.iter().map(|(_, value)| *value).collect::<Vec<_>>();
        if committed.succeeded != (values(&found) == values(&plan.expects)) {
            self.record
                .complain(format!("a test for {:?} gave {committed:?}", values(&plan.expects)));
        }
        let writes = if committed.succeeded { &plan.on_success } else { &plan.on_failure };
        values(writes)
            .into_iter()
            .flatten()
            .for_each(|value| self.record.saw_stamp(value, committed.stamp));
        let request =
            Request::ok(self.id, micros(self.world, called), micros(self.world, returned));
        self.writing(reading(request, &found), writes, plan);
        self.believes.extend(found.iter().chain(writes).map(|(cell, value)| (cell.name(), *value)));
    }

    /// An expiry is a delete that may happen at any time after the TTL, as the fastest clock has it.
    fn writing(&self, request: Request, writes: &Cells, plan: &Plan) {
        if let Lifetime::For(ttl) = plan.lifetime {
            let due = request.call
                + ttl.saturating_sub(self.world.scenario.settings.max_skew).as_micros() as u64;
            for (cell, value) in writes.iter().filter(|(_, value)| value.is_some()) {
                let expiry = Request::unknown(1000 + self.id, due).with_read(cell.name(), *value);
                self.record.add(self.world, expiry.with_write(cell.name(), None::<i64>));
            }
        }
        let write =
            |request: Request, (cell, value): &(Cell, _)| request.with_write(cell.name(), *value);
        self.record.add(self.world, writes.iter().fold(request, write));
    }

    fn value_of(&self, relation: &Relation, entry: &Entry, called: Instant) -> i64 {
        let (_, value) = row(relation, entry);
        self.record.saw_stamp(value, entry.record.stamp());
        let certainly = self.world.time_at(called).minus(self.world.scenario.settings.max_skew);
        if !entry.record.is_live(certainly) {
            self.record.complain(format!("{value} was read after it had expired"));
        }
        value
    }

    /// Reads one page, or all from a snapshot. `keys` are all that the query selects, in its order.
    async fn read(
        &mut self,
        home: &Home,
        relation: &Arc<Relation>,
        mut query: Query,
        keys: &[i64],
        to_the_end: bool,
        patience: Duration,
    ) -> Result<(), Failure> {
        let (member, called, mut entries) = (home.member(), Instant::now(), Vec::new());
        let order = query.order;
        let pages = async {
            if !to_the_end {
                let rows = read_page(home, relation, &query, called + patience).await?;
                entries.extend(rows.entries);
                return Ok((rows.more_after, Instant::now()));
            }
            let snapshot = member.snapshot(relation, &query, called + patience).await?;
            let taken = Instant::now();
            loop {
                sleep(self.world.dice.millis(..300)).await;
                let rows = snapshot.page(&query, Instant::now() + patience).await?;
                entries.extend(rows.entries);
                query.after = rows.more_after;
                if query.after.is_none() {
                    return Ok::<_, Failure>((None, taken));
                }
            }
        };
        let (upto, returned) =
            home.crashed.run_until_cancelled(pages).await.ok_or_else(crashed)??;
        let mut entries = entries.iter().peekable();
        let covered = keys.iter().take_while(|&&number| {
            upto.as_ref().is_none_or(|last| order.compare(&key(relation, number), last).is_le())
        });
        let found = covered.map(|&number| {
            let entry = entries.next_if(|entry| entry.key == key(relation, number));
            let value = entry.map(|entry| self.value_of(relation, entry, called));
            (Cell { relation: Arc::clone(relation), key: number }, value)
        });
        let found: Cells = found.collect();
        if let Some(stray) = entries.next() {
            self.record
                .complain(format!("a read of {keys:?} has {stray:?} out of order or of bounds"));
        }
        let request =
            Request::ok(self.id, micros(self.world, called), micros(self.world, returned));
        self.record.add(self.world, reading(request, &found));
        self.believes.extend(found.iter().map(|(cell, value)| (cell.name(), *value)));
        Ok(())
    }
}

async fn attempt(
    home: &Home,
    transaction: &Transaction,
    id: Option<RequestId>,
    patience: Duration,
) -> Result<Committed, Failure> {
    let sent = home.member().transact(transaction.clone(), id, Instant::now() + patience);
    home.crashed.run_until_cancelled(sent).await.ok_or_else(crashed)?
}

fn crashed() -> Failure {
    Failure::new(Reason::NotReady, "its home crashed").unknown()
}

fn relations(home: &Home) -> Vec<Arc<Relation>> {
    let catalog = home.server.catalog.current();
    catalog.relations().filter(|own| own.guarantee == Guarantee::Serializable).cloned().collect()
}

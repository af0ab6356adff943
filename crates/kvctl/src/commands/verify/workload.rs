//! Clients that contend for a few keys, and note exactly what they asked and were told.

use std::cell::{Cell, OnceCell};
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use quorate_checker::{Outcome, Request};
use quorate_client::{
    Client, Condition, Error, ErrorKind, Guarantee, Mutation, Operation, Relation, Row, column,
};
use tokio::time::{Instant, sleep, sleep_until};

/// Few enough that requests meet all the time.
const KEYS: usize = 8;
/// The clients spread at most about this many over the run, which bounds the history and the load.
const MOST_REQUESTS: u32 = 100_000;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

pub struct Plan<'a> {
    pub relation: &'a Relation,
    pub duration: Duration,
    pub deletes: bool,
}

pub struct Recording {
    /// In order of call. Times are microseconds since the start.
    pub requests: Vec<Request>,
    pub first_error: Option<Error>,
}

/// What the clients of one run share.
struct Run<'a> {
    plan: &'a Plan<'a>,
    began: Instant,
    pause: Duration,
    /// No value is written twice, so a read names the write that it saw.
    last_value: Cell<i64>,
    first_error: OnceCell<Error>,
}

pub async fn run(plan: &Plan<'_>, clients: Vec<Client>) -> Recording {
    let pause =
        (plan.duration * clients.len() as u32 / MOST_REQUESTS).max(Duration::from_millis(1));
    let run = Run {
        plan,
        began: Instant::now(),
        pause,
        last_value: 0.into(),
        first_error: OnceCell::new(),
    };
    let agents = (1..).zip(clients).map(|(id, client)| {
        Agent { id, client, relation: &plan.relation.name, run: &run, seen: [None; KEYS] }.work()
    });
    let mut requests: Vec<Request> = join_all(agents).await.into_iter().flatten().collect();
    requests.sort_by_key(|request| request.call);
    Recording { requests, first_error: run.first_error.into_inner() }
}

impl Run<'_> {
    fn now_us(&self) -> u64 {
        self.began.elapsed().as_micros() as u64
    }

    fn fresh_value(&self) -> i64 {
        self.last_value.update(|last| last + 1);
        self.last_value.get()
    }
}

/// One client, with one request at a time and one home throughout.
struct Agent<'a> {
    id: u64,
    client: Client,
    relation: &'a str,
    run: &'a Run<'a>,
    /// Its latest knowledge of each key, for conditions that have a fair chance.
    seen: [Option<i64>; KEYS],
}

impl Agent<'_> {
    async fn work(mut self) -> Vec<Request> {
        let (mut requests, end) = (Vec::new(), self.run.began + self.run.plan.duration);
        while Instant::now() < end {
            let mut request = Request::unknown(self.id, self.run.now_us());
            let result = self.send_any(&mut request).await;
            request.outcome = match &result {
                Ok(()) => Outcome::Ok,
                Err(error) if error.kind() == ErrorKind::Unknown => Outcome::Unknown,
                Err(_) => Outcome::NotApplied,
            };
            request.returned = (request.outcome != Outcome::Unknown).then(|| self.run.now_us());
            requests.push(request);
            if let Err(error) = result {
                self.run.first_error.get_or_init(|| error);
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            sleep_until(end.min(Instant::now() + self.run.pause)).await;
        }
        requests
    }

    /// Before it sends, it notes in `request` what must be there if the outcome stays unknown.
    async fn send_any(&mut self, request: &mut Request) -> Result<(), Error> {
        let mut keys: [usize; KEYS] = std::array::from_fn(|key| key);
        fastrand::shuffle(&mut keys);
        let several = &keys[..fastrand::usize(2..=3)];
        let transacts = self.run.plan.relation.guarantee == Guarantee::Serializable;
        match fastrand::u8(..if transacts { 25 } else { 20 }) {
            0..10 => self.read(&keys[..1], request).await,
            10..13 => self.read(several, request).await,
            13 => self.scan(request).await,
            14..18 => self.write(&keys[..1], request).await,
            18..20 => self.write(several, request).await,
            _ => self.transact([keys[0], keys[1]], request).await,
        }
    }

    fn saw(&mut self, key: usize, row: Option<&Row>, request: &mut Request) {
        self.seen[key] = row.and_then(|row| row.value.first()?.as_int());
        request.read.insert(name(key), self.seen[key].into());
    }

    async fn read(&mut self, keys: &[usize], request: &mut Request) -> Result<(), Error> {
        let asked = keys.iter().map(|&key| key as i64);
        let page = self.client.read(self.relation).keys(asked).page().await?;
        for &key in keys {
            // A page that stops early says nothing of the keys that it lacks.
            if let (row @ Some(_), _) | (row, None) = (find(&page.rows, key), &page.next) {
                self.saw(key, row, request);
            }
        }
        Ok(())
    }

    async fn scan(&mut self, request: &mut Request) -> Result<(), Error> {
        let first = fastrand::usize(..KEYS - 1);
        let read = self.client.read(self.relation).matching(column("key").ge(first as i64));
        let rows: Vec<Row> = read.rows().try_collect().await?;
        (first..KEYS).for_each(|key| self.saw(key, find(&rows, key), request));
        Ok(())
    }

    async fn write(&mut self, keys: &[usize], request: &mut Request) -> Result<(), Error> {
        let mutations = keys.iter().map(|&key| {
            let deletes = self.run.plan.deletes && fastrand::u8(..10) == 0;
            self.mutation(key, (!deletes).then(|| self.run.fresh_value()), request)
        });
        let mutations: Vec<Mutation> = mutations.collect();
        self.client.write(self.relation, mutations).await.map(drop)
    }

    fn mutation(&mut self, key: usize, value: Option<i64>, request: &mut Request) -> Mutation {
        self.seen[key] = value;
        request.write.insert(name(key), value.into());
        value.map_or_else(|| Mutation::delete(key as i64), |value| Mutation::put(key as i64, value))
    }

    /// If one key is as last seen, it writes both. Either way it reads the other.
    async fn transact(
        &mut self,
        [tested, other]: [usize; 2],
        request: &mut Request,
    ) -> Result<(), Error> {
        let (relation, expected) = (self.relation, self.seen[tested]);
        let condition = match expected {
            Some(value) => Condition::matches(relation, tested as i64, column("value").eq(value)),
            None => Condition::absent(relation, tested as i64),
        };
        request.read.insert(name(tested), expected.into());
        let get = Operation::get(relation, other as i64);
        let mut transaction =
            self.client.transaction().when(condition).then(get.clone()).otherwise(get);
        for key in [tested, other] {
            let mutation = self.mutation(key, Some(self.run.fresh_value()), request);
            transaction = transaction.then(Operation::write(relation, mutation));
        }
        let committed = transaction.await?;
        if !committed.succeeded {
            request.differs = std::mem::take(&mut request.read);
            request.write.clear();
        }
        let written = self.seen[other];
        self.saw(other, committed.reads.first().and_then(Option::as_ref), request);
        if committed.succeeded {
            self.seen[other] = written;
        }
        Ok(())
    }
}

fn name(key: usize) -> String {
    format!("k{key}")
}

fn find(rows: &[Row], key: usize) -> Option<&Row> {
    rows.iter().find(|row| row.key.first().and_then(|column| column.as_int()) == Some(key as i64))
}

//! A watcher that follows the run, and is held against the store and the clients' answers.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_checker::{Outcome, Request};
use quorate_client::{Client, Error, Event, Events, Guarantee, Policy, Relation, Timestamp};
use tokio::time::{Instant, timeout};

use crate::failure::{Exit, Failure, Result};
use crate::output::{counted, say, warn};

/// For the events to catch up with the store, once the clients have stopped.
const PATIENCE: Duration = Duration::from_secs(10);
const LULL: Duration = Duration::from_millis(100);

pub struct Watcher<'a> {
    client: Client,
    relation: &'a Relation,
    events: Events,
    is_in_place: bool,
    /// The latest stamp of each key, and its value.
    mirror: BTreeMap<i64, (Timestamp, Option<i64>)>,
    /// How often each value has come.
    seen: BTreeMap<i64, u32>,
    last_stamp: Option<Timestamp>,
    is_in_order: bool,
    error: Option<Error>,
}

impl<'a> Watcher<'a> {
    /// Returns once it is in place.
    pub async fn start(client: Client, relation: &'a Relation) -> Self {
        let policy = (relation.guarantee == Guarantee::Tunable).then_some(Policy::QUORUM);
        let events = client.watch(&relation.name).initial().policy(policy).events();
        let (mirror, seen) = Default::default();
        let mut watcher = Self {
            client,
            relation,
            events,
            is_in_place: false,
            mirror,
            seen,
            last_stamp: None,
            is_in_order: true,
            error: None,
        };
        while !watcher.is_in_place && watcher.take_one().await {}
        watcher
    }

    /// Says whether the watch goes on.
    async fn take_one(&mut self) -> bool {
        let (key, stamp, value) = match self.events.next().await {
            Some(Ok(Event::Put(row))) => (row.key, row.timestamp, row.value[0].as_int()),
            Some(Ok(Event::Delete { key, timestamp, .. })) => (key, timestamp, None),
            Some(Ok(_)) => {
                self.is_in_place = true;
                return true;
            }
            ended => {
                self.error = self.error.take().or(ended.and_then(Result::err));
                return false;
            }
        };
        self.is_in_order &= self.last_stamp.replace(stamp) <= Some(stamp);
        value.into_iter().for_each(|value| *self.seen.entry(value).or_default() += 1);
        let held = self.mirror.entry(key[0].as_int().unwrap_or_default()).or_insert((stamp, value));
        *held = (*held).max((stamp, value));
        true
    }

    pub async fn follow_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let follow = async {
            while self.take_one().await {}
            std::future::pending().await
        };
        tokio::select! { done = work => done, never = follow => never }
    }

    /// A watch that has ended with an error has broken no promise.
    pub async fn judge(mut self, requests: &[Request]) -> Result {
        let deadline = Instant::now() + PATIENCE;
        let fault = loop {
            while timeout(LULL, self.take_one()).await == Ok(true) {}
            let fault = match self.error.take() {
                Some(error) => Err(error),
                None => {
                    self.difference().await.map(|found| found.or_else(|| self.miscount(requests)))
                }
            };
            match fault {
                Ok(Some(_)) if Instant::now() < deadline => {}
                Ok(fault) => break fault,
                Err(error) => {
                    warn(format!("the watcher could not be judged: {error}"));
                    return Ok(());
                }
            }
        };
        if let Some(fault) = fault {
            return Err(Failure::new(
                Exit::No,
                format!("the watcher {fault}, and was told of no gap; this is a fault"),
            ));
        }
        say(format!(
            "a watcher saw {}, and ended equal to the store",
            counted(self.seen.len() as u64, "value")
        ));
        Ok(())
    }

    async fn difference(&self) -> Result<Option<String>, Error> {
        let policy = (self.relation.guarantee == Guarantee::Tunable).then_some(Policy::ALL);
        let rows = self.client.read(&self.relation.name).policy(policy).rows().into_vec().await?;
        let stored: Vec<_> =
            rows.iter().map(|row| (row.key[0].as_int(), row.value[0].as_int())).collect();
        let mirrored = self.mirror.iter().filter(|(_, held)| held.1.is_some());
        let mirrored: Vec<_> = mirrored.map(|(key, (_, value))| (Some(*key), *value)).collect();
        Ok((stored != mirrored)
            .then(|| format!("ended with {mirrored:?} while the store has {stored:?}")))
    }

    fn miscount(&self, requests: &[Request]) -> Option<String> {
        let is_ordered = self.relation.guarantee == Guarantee::Serializable;
        let written = requests
            .iter()
            .flat_map(|request| request.write.values().map(move |value| (request.outcome, value)));
        for (outcome, value) in written {
            let Ok(value) = value.to_string().parse::<i64>() else { continue };
            let times = self.seen.get(&value).copied().unwrap_or_default();
            let allowed = match outcome {
                Outcome::NotApplied => 0..=0,
                Outcome::Ok if is_ordered => 1..=1,
                _ => 0..=if is_ordered { 1 } else { u32::MAX },
            };
            if !allowed.contains(&times) {
                return Some(format!("saw the value {value} {}", counted(times.into(), "time")));
            }
        }
        (is_ordered && !self.is_in_order).then(|| "saw commits out of order".to_owned())
    }
}

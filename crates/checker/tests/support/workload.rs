//! Long histories from a simulated store, with the mix of requests that `kvctl verify` sends.

use std::collections::BTreeMap;

use quorate_checker::{Request, Value};

#[derive(Clone, Copy)]
pub struct Workload {
    pub seed: u64,
    pub requests: usize,
    pub clients: u64,
    pub keys: usize,
    /// Whether there are spells in which many writes are refused or left unknown.
    pub partitions: bool,
    pub store: Store,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    /// Every request takes effect at one instant between its call and its return.
    Atomic,
    /// Reads see a snapshot up to this many writes old, but never older than the client's last.
    /// That violates `strict` and keeps `view`.
    Snapshots(usize),
    /// Each key of a read is up to this many writes old, whatever the client saw before.
    Eventual(usize),
}

/// Every version of every key, with the number of the write that made it.
struct Versions(Vec<Vec<(usize, Value)>>);

impl Versions {
    fn at(&self, key: usize, write: usize) -> Value {
        let versions = &self.0[key];
        let visible = &versions[..versions.partition_point(|(made, _)| *made <= write)];
        visible.last().map_or(Value::NULL, |(_, value)| value.clone())
    }
}

impl Workload {
    pub fn generate(&self) -> Vec<Request> {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let mut versions = Versions(vec![Vec::new(); self.keys]);
        let mut seen = vec![0; self.clients as usize];
        let mut writes = 0;
        let mut requests = Vec::new();
        for (fresh, (mut request, takes_effect)) in self.schedule(&mut rng).into_iter().enumerate()
        {
            let seen = &mut seen[request.client as usize];
            let keys: BTreeMap<_, _> = (0..if rng.u8(..5) == 0 { rng.usize(2..5) } else { 1 })
                .map(|_| rng.usize(..self.keys))
                .map(|key| (key, format!("k{key}")))
                .collect();
            let answered = request.outcome == quorate_checker::Outcome::Ok;
            let kind = rng.u8(if answered { 0..100 } else { 50..100 });
            if kind < 50 {
                if let Store::Snapshots(lag) = self.store {
                    *seen = (*seen).max(writes - rng.usize(..=lag.min(writes)));
                }
                for (&key, name) in &keys {
                    let as_of = match self.store {
                        Store::Atomic => writes,
                        Store::Snapshots(_) => *seen,
                        Store::Eventual(lag) => writes - rng.usize(..=lag.min(writes)),
                    };
                    request.read.insert(name.clone(), versions.at(key, as_of));
                }
                requests.push(request);
                continue;
            }
            let mut compare_failed = false;
            if kind >= 85 {
                let (&key, name) = keys.first_key_value().expect("there is at least one key");
                let expected = versions.at(key, writes.saturating_sub(rng.usize(..8)));
                compare_failed = expected != versions.at(key, writes);
                let is_told = compare_failed && answered;
                let part = if is_told { &mut request.differs } else { &mut request.read };
                part.insert(name.clone(), expected);
            }
            if !(compare_failed && answered) {
                writes += 1;
                for (key, name) in keys {
                    let value = Value::from((!(80..85).contains(&kind)).then_some(fresh));
                    if takes_effect && !compare_failed {
                        versions.0[key].push((writes, value.clone()));
                    }
                    request.write.insert(name, value);
                }
            }
            *seen = writes;
            requests.push(request);
        }
        requests
    }

    /// Empty requests in the order in which the store handles them, and whether it applies each.
    fn schedule(&self, rng: &mut fastrand::Rng) -> Vec<(Request, bool)> {
        let mut free_at = vec![0; self.clients as usize];
        let mut handled = Vec::new();
        for index in 0..self.requests {
            let client = (0..self.clients).min_by_key(|&c| free_at[c as usize]).unwrap_or(0);
            let call = free_at[client as usize] + rng.u64(1..20);
            let slowest = if rng.u8(..100) == 0 { 5000 } else { 200 };
            let returned = call + rng.u64(1..slowest);
            free_at[client as usize] = returned;
            let instant = rng.u64(call..=returned);
            let is_partitioned = self.partitions && (index * 20 / self.requests) % 5 == 2;
            handled.push(match rng.u8(..10) {
                0 if is_partitioned => {
                    let late = instant + rng.u64(..20_000) * rng.u64(..2);
                    (late, Request::unknown(client, call), rng.bool())
                }
                1 if is_partitioned => {
                    (instant, Request::not_applied(client, call, returned), false)
                }
                _ => (instant, Request::ok(client, call, returned), true),
            });
        }
        handled.sort_by_key(|(instant, ..)| *instant);
        handled.into_iter().map(|(_, request, applied)| (request, applied)).collect()
    }
}

/// Makes the first suitable read from index `from` on return a value that its own client had
/// overwritten, `age` of that client's writes earlier. That violates every model.
pub fn plant_stale_read(requests: &mut [Request], from: usize, age: usize) {
    let is_ok = |request: &Request| request.outcome == quorate_checker::Outcome::Ok;
    for at in from..requests.len() {
        let (before, [reader, ..]) = requests.split_at_mut(at) else { break };
        let Some(key) = reader.read.keys().next().filter(|_| is_ok(reader)) else { continue };
        let own = before.iter().rev().filter(|r| r.client == reader.client && is_ok(r));
        if let Some(old) = own.filter_map(|r| r.write.get(key)).skip(age).find(|v| !v.is_null()) {
            reader.read.insert(key.clone(), old.clone());
            return;
        }
    }
    panic!("no read is suitable");
}

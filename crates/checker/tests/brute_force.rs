//! The checker against a twin that tries every order, on small random histories.
//!
//! `QUORATE_CHECKER_SEEDS` sets how many.

use std::collections::{BTreeMap, BTreeSet};

use quorate_checker::{History, Limits, Model, Outcome, Request, Value, Verdict, check};

type Store<'a> = BTreeMap<&'a str, &'a Value>;

fn holds(requests: &[Request], model: Model) -> bool {
    if model == Model::PerKey {
        let keys: BTreeSet<_> =
            requests.iter().flat_map(|r| r.read.keys().chain(r.differs.keys())).collect();
        return keys.into_iter().all(|key| {
            let mut projected = requests.to_vec();
            for r in &mut projected {
                for cells in [&mut r.read, &mut r.differs, &mut r.write] {
                    cells.retain(|other, _| other == key);
                }
            }
            holds(&projected, Model::Strict)
        });
    }
    let left: Vec<_> = requests.iter().filter(|r| r.outcome != Outcome::NotApplied).collect();
    can_finish(&left, &Store::new(), model)
}

fn can_finish<'a>(left: &[&'a Request], store: &Store<'a>, model: Model) -> bool {
    let has = |(key, value): (&String, &Value)| match store.get(key.as_str()) {
        Some(held) => *held == value,
        None => value.is_null(),
    };
    left.iter().all(|r| r.outcome == Outcome::Unknown)
        || left.iter().enumerate().any(|(at, next)| {
            let must_wait = left.iter().any(|other| {
                other.returned.is_some_and(|returned| returned < next.call)
                    && (model == Model::Strict || other.client == next.client)
            });
            if must_wait || !next.read.iter().all(has) || next.differs.iter().any(has) {
                return false;
            }
            let mut store = store.clone();
            store.extend(next.write.iter().map(|(key, value)| (key.as_str(), value)));
            can_finish(&[&left[..at], &left[at + 1..]].concat(), &store, model)
        })
}

/// A run of a real store with some noise in it, so that both verdicts are common and close.
fn random_history(seed: u64) -> Vec<Request> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let keys = &["x", "y", "z"][..rng.usize(1..=3)];
    let (clients, values, blur) = (rng.u64(1..=4), [2, 3, 50][rng.usize(..3)], rng.u64(1..8));
    let (noise, unknowns) = (rng.u8(1..4), rng.u8(..5));
    let mut stores = vec![BTreeMap::<&str, Value>::new()];
    let mut requests = Vec::new();
    for step in 0..rng.u64(1..=9) {
        let (client, instant) = (rng.u64(..clients), 10 + 2 * step);
        let (call, returned) = (instant - rng.u64(..blur), instant + rng.u64(..blur));
        let mut request = match rng.u8(..12) {
            11 => Request::not_applied(client, call, returned),
            roll if roll < unknowns => Request::unknown(client, call),
            _ => Request::ok(client, call, returned),
        };
        let mut store = stores[stores.len() - 1].clone();
        let applies = request.outcome == Outcome::Ok || rng.bool();
        for &key in keys {
            let seen =
                if rng.u8(..6) < noise { &stores[rng.usize(..stores.len())] } else { &store };
            let held = seen.get(key).cloned().unwrap_or(Value::NULL);
            let mut any = || Value::from(Some(rng.u32(..=values)).filter(|&value| value > 0));
            let (other, written) = (any(), any());
            match rng.u8(..10) {
                0..4 => request = request.with_read(key, held),
                4 if other != held => request = request.with_differs(key, other),
                5 => {
                    let past = stores[rng.usize(..stores.len())].get(key).cloned();
                    if past.as_ref() != store.get(key) || rng.u8(..4) == 0 {
                        request = request.with_differs(key, past);
                    }
                }
                _ => {}
            }
            if rng.u8(..5) < 2 {
                request = request.with_write(key, written.clone());
                if applies {
                    store.insert(key, written);
                }
            }
        }
        stores.push(store);
        requests.push(request);
    }
    rng.shuffle(&mut requests);
    requests
}

fn cases() -> impl Iterator<Item = (u64, Vec<Request>, Model, Verdict)> {
    let seeds = std::env::var("QUORATE_CHECKER_SEEDS").map_or(1000, |n| n.parse().unwrap());
    (0..seeds).flat_map(|seed| {
        let requests = random_history(seed);
        let history = History::from_requests(requests.clone()).unwrap();
        Model::ALL.map(|model| {
            (seed, requests.clone(), model, check(&history, model, Limits::default()).verdict)
        })
    })
}

#[test]
fn verdicts_agree_with_brute_force() {
    let (mut held, mut all) = (0, 0);
    for (seed, requests, model, verdict) in cases() {
        let expected = if holds(&requests, model) { "holds" } else { "violated" };
        assert_eq!(verdict.name(), expected, "seed {seed}, {model}");
        held += usize::from(verdict == Verdict::Holds);
        all += 1;
    }
    assert!(held > all / 5 && held < all * 4 / 5, "a lopsided sample: {held} of {all} hold");
}

/// A witness that blamed a read for a missing write would hold again once that write was back.
#[test]
fn a_witness_stays_violated_when_the_other_writes_are_put_back() {
    for (seed, requests, model, verdict) in cases() {
        let Verdict::Violated(violation) = verdict else { continue };
        let alone: Vec<_> = violation.witness.iter().map(|entry| entry.request.clone()).collect();
        assert!(!holds(&alone, model), "seed {seed}, {model}: the witness holds");

        let mut padded = requests.clone();
        for request in &mut padded {
            request.read.clear();
            request.differs.clear();
        }
        for entry in violation.witness {
            let (original, part) = (&requests[entry.line - 1], entry.request);
            let within = |part: &BTreeMap<_, _>, whole: &BTreeMap<String, Value>| {
                part.iter().all(|(key, value)| whole.get(key) == Some(value))
            };
            assert!(
                within(&part.read, &original.read)
                    && within(&part.differs, &original.differs)
                    && within(&part.write, &original.write),
                "seed {seed}, {model}: line {} was altered",
                entry.line
            );
            padded[entry.line - 1] = Request { write: original.write.clone(), ..part };
        }
        assert!(!holds(&padded, model), "seed {seed}, {model}: the witness lacks a write");
    }
}

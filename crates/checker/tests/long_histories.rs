//! Histories too long for brute force, whose verdicts are known from how they were made.

#[path = "support/workload.rs"]
mod workload;

use std::time::Duration;

use quorate_checker::{History, Limit, Limits, Model, Request, Value, Verdict, check};
use workload::{Store, Workload, plant_stale_read};

const BASE: Workload = Workload {
    seed: 0,
    requests: 2000,
    clients: 8,
    keys: 6,
    partitions: true,
    store: Store::Atomic,
};

fn verdict(requests: &[Request], model: Model, limits: Limits) -> Verdict {
    check(&History::from_requests(requests.to_vec()).unwrap(), model, limits).verdict
}

fn names(requests: &[Request]) -> [&'static str; 3] {
    Model::ALL.map(|model| verdict(requests, model, Limits::default()).name())
}

#[test]
fn an_atomic_store_keeps_every_model() {
    for seed in 0..8 {
        let requests = Workload { seed, keys: 1 << (seed % 5), ..BASE }.generate();
        assert_eq!(names(&requests), ["holds"; 3], "seed {seed}");
    }
}

#[test]
fn weaker_stores_keep_only_what_they_promise() {
    let snapshots = Workload { store: Store::Snapshots(10), keys: 24, ..BASE }.generate();
    assert_eq!(names(&snapshots), ["violated", "violated", "holds"]);
    assert_eq!(names(&Workload { store: Store::Eventual(10), ..BASE }.generate()), ["violated"; 3]);
}

#[test]
fn one_stale_read_is_found_and_shrunk() {
    let sound = BASE.generate();
    let mut requests = sound.clone();
    plant_stale_read(&mut requests, 1800, 2);
    let line = 1 + requests.iter().zip(&sound).position(|(a, b)| a != b).unwrap();
    for model in Model::ALL {
        let Verdict::Violated(violation) = verdict(&requests, model, Limits::default()) else {
            panic!("{model} was not violated");
        };
        assert!(violation.witness.len() <= 12, "{model}: {violation:?}");
        assert!(violation.witness.iter().any(|entry| entry.line == line));
    }
}

#[test]
fn a_stale_null_among_many_deletes_is_named_under_view() {
    let delete = |n: u64| Request::ok(n % 4, 10 * n, 10 * n + 1).with_write("x", Value::NULL);
    let mut requests: Vec<_> = (0..400).map(delete).collect();
    requests
        .extend((0..4).map(|n| Request::ok(n, 5000, 5001).with_write(format!("done{n}"), true)));
    let all_done =
        (0..4).fold(Request::ok(9, 5010, 5011), |r, n| r.with_read(format!("done{n}"), true));
    requests.push(Request::ok(9, 5020, 5021).with_write("x", 1));
    requests.push(Request::ok(9, 5030, 5031).with_read("x", Value::NULL));
    assert_eq!(names(&requests), ["violated", "violated", "holds"]);

    // Now client 9 knows that every delete came before its own write.
    requests.push(all_done);
    let Verdict::Violated(violation) = verdict(&requests, Model::View, Limits::default()) else {
        panic!("view was not violated");
    };
    assert!(violation.explanation.contains("400 writes"), "{}", violation.explanation);
    assert!(violation.explanation.contains("client 9 (line 406) read x = null"));
}

#[test]
fn a_long_chain_of_unknown_writes_needs_no_deep_stack() {
    const LENGTH: u64 = 20_000;
    let link = |n: u64| Request::unknown(n, 0).with_read("x", n.checked_sub(1)).with_write("x", n);
    let mut requests: Vec<_> = (0..LENGTH).map(link).collect();
    requests.push(Request::ok(0, 1, 2).with_read("x", LENGTH - 1));
    assert_eq!(verdict(&requests, Model::Strict, Limits::default()), Verdict::Holds);
}

#[test]
fn past_a_limit_the_verdict_is_undecided() {
    let requests = BASE.generate();
    let no_time = Limits { time: Duration::ZERO, ..Limits::default() };
    let no_memory = Limits { memory_bytes: 1000, ..Limits::default() };
    let unlimited = Limits { time: Duration::MAX, memory_bytes: usize::MAX };
    for model in Model::ALL {
        for (limits, limit) in [(no_time, Limit::Time), (no_memory, Limit::Memory)] {
            assert_eq!(verdict(&requests, model, limits), Verdict::Undecided { limit });
        }
        assert_eq!(verdict(&requests, model, unlimited), Verdict::Holds);
    }
}

//! The SDK's load in `tests/upgrade/run`, which builds it as an example of the released client.
//!
//! It takes kvctl's variables, and answers each command on stdin with a line. A wrong answer from
//! the cluster ends it.
//!
//! | Command | |
//! |---|---|
//! | `progress` | Prints how many requests each worker has had answered. |
//! | `retry` | Sends every answered transaction again, and expects its first answer. |
//! | `columns` | Lists the relations, and prints the value columns of `tunable`. |
//! | `stop` | Ends the load. |
//! | `compare` | Prints `ok`, or a row on whose copies the acknowledged value is missing. |

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, future, stream};
use parking_lot::Mutex;
use quorate_client::{
    Client, Committed, Condition, CopyState, Error, ErrorKind, Mutation, Operation, Row,
    Transaction, column, new_request_id,
};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};
use tokio::time::sleep;

const RELATIONS: [&str; 3] = ["tunable", "linearizable", "serializable"];
/// Two replicas in each of three data centres.
const COPIES: usize = 6;
const PAUSE: Duration = Duration::from_millis(40);
const PATIENCE: Duration = Duration::from_secs(60);

/// A key that one worker owns.
struct Entry {
    relation: &'static str,
    key: String,
    /// What it may hold. After a write with an unknown outcome there are two, and no more writes.
    possible: Vec<Option<String>>,
}

#[derive(Default)]
struct Shared {
    stopping: AtomicBool,
    receipts: Mutex<Vec<(Transaction, Committed)>>,
}

fn client(first: usize) -> Client {
    let endpoints = std::env::var("KVCTL_ENDPOINT").expect("KVCTL_ENDPOINT");
    let mut endpoints: Vec<_> = endpoints.split(',').collect();
    endpoints.rotate_left(first);
    let mut builder = Client::builder(endpoints);
    if let Ok(path) = std::env::var("KVCTL_CACERT") {
        builder = builder.ca_certificate(std::fs::read(path).unwrap());
        builder = builder.token(std::env::var("KVCTL_TOKEN").expect("KVCTL_TOKEN"));
    }
    builder.build().unwrap()
}

fn text(length: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(length).collect()
}

fn value(row: Option<&Row>) -> Option<String> {
    row.map(|row| row.value[0].as_str().expect("a string").to_owned())
}

/// An outage may fail a request, but never as the client's own fault.
fn is_unknown(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::NotApplied => false,
        ErrorKind::Unknown => true,
        _ => panic!("a good request was refused: {error:?}"),
    }
}

/// Enough that the stores have tables as well as journals.
async fn fill(client: &Client, relation: &'static str) -> Vec<Entry> {
    let mut entries = Vec::new();
    for batch in 0..5 {
        let rows: Vec<_> =
            (0..100).map(|row| (format!("bulk-{batch}-{row}"), text(4000))).collect();
        let puts = rows.iter().map(|(key, value)| Mutation::put(key.as_str(), value.as_str()));
        client.write(relation, puts).timeout(PATIENCE).await.unwrap();
        for (key, value) in rows {
            entries.push(Entry { relation, key, possible: vec![Some(value)] });
        }
    }
    entries
}

async fn write(client: &Client, entry: &mut Entry, new: Option<String>) -> bool {
    let written = match &new {
        Some(value) => client.put(entry.relation, entry.key.as_str(), value.as_str()).await,
        None => client.delete(entry.relation, entry.key.as_str()).await,
    };
    match &written {
        Ok(_) => entry.possible = vec![new],
        Err(error) if is_unknown(error) => entry.possible.push(new),
        Err(_) => {}
    }
    written.is_ok()
}

async fn read(client: &Client, entry: &mut Entry) -> bool {
    let Entry { relation, key, possible } = entry;
    let found = match client.get(relation, key.as_str()).await {
        Ok(row) => value(row.as_ref()),
        Err(error) => {
            assert!(!is_unknown(&error), "a read's outcome is unknown: {error:?}");
            return false;
        }
    };
    assert!(possible.contains(&found), "{relation} {key} is {found:?}, not in {possible:?}");
    // Only a tunable relation may go back on an unacknowledged write that it has shown.
    if *relation != "tunable" && possible.last() == Some(&found) {
        *possible = vec![found];
    }
    true
}

async fn rows(
    relation: &'static str,
    home: usize,
    shared: Arc<Shared>,
    answered: Arc<AtomicU64>,
) -> Vec<Entry> {
    let client = client(home);
    let mut entries: Vec<Entry> = Vec::new();
    while !shared.stopping.load(Relaxed) {
        let mut index = fastrand::usize(..=entries.len());
        if fastrand::bool() || entries.get(index).is_none_or(|entry| entry.possible.len() > 1) {
            index = entries.len();
            entries.push(Entry {
                relation,
                key: format!("sdk-{home}-{index}"),
                possible: vec![None],
            });
        }
        let new = (fastrand::u8(..5) > 0).then(|| text(20));
        let written = write(&client, &mut entries[index], new).await;
        let index = fastrand::usize(..entries.len());
        if read(&client, &mut entries[index]).await && written {
            answered.fetch_add(1, Relaxed);
        } else {
            sleep(5 * PAUSE).await;
        }
        sleep(PAUSE).await;
    }
    entries
}

/// Counts up by transactions, each of which would take its other branch if it ran twice.
async fn count(shared: Arc<Shared>, answered: Arc<AtomicU64>) -> Vec<Entry> {
    let (client, relation, key) = (client(1), "serializable", "counter");
    client.put(relation, key, "0").timeout(PATIENCE).await.unwrap();
    let mut count = 0u64;
    while !shared.stopping.load(Relaxed) {
        let transaction = client
            .transaction()
            .when(Condition::matches(relation, key, column("v").eq(count.to_string())))
            .then(Operation::get(relation, key))
            .then(Operation::put(relation, key, (count + 1).to_string()))
            .request_id(new_request_id());
        let first = loop {
            match transaction.clone().await {
                Ok(committed) => break committed,
                Err(error) => _ = is_unknown(&error),
            }
            sleep(5 * PAUSE).await;
        };
        assert!(first.succeeded, "the counter is not {count}: {first:?}");
        assert_eq!(value(first.reads[0].as_ref()), Some(count.to_string()));
        shared.receipts.lock().push((transaction, first));
        count += 1;
        answered.fetch_add(1, Relaxed);
        sleep(PAUSE).await;
    }
    vec![Entry { relation, key: key.to_owned(), possible: vec![Some(count.to_string())] }]
}

async fn retry(shared: &Shared) -> usize {
    let receipts = shared.receipts.lock().clone();
    let again = stream::iter(&receipts).for_each_concurrent(16, async |(transaction, first)| {
        let mut answer = transaction.clone().timeout(PATIENCE).await.unwrap();
        // Its rows have the columns that have been added since.
        for (row, then) in answer.reads.iter_mut().flatten().zip(first.reads.iter().flatten()) {
            assert!(row.value.drain(then.value.len()..).all(|added| added.is_null()));
        }
        assert_eq!(&answer, first);
    });
    again.await;
    receipts.len()
}

async fn difference(client: &Client, entry: &Entry) -> Option<String> {
    let Entry { relation, key, possible } = entry;
    let copies = client.locate(relation, key.as_str()).await.unwrap().copies;
    let held: Vec<_> = copies.iter().map(|copy| value(copy.row.as_ref())).collect();
    let agreed = copies.len() == COPIES
        && copies.iter().all(|copy| copy.state != CopyState::Unreachable)
        && held.iter().all(|value| *value == held[0])
        && possible.contains(&held[0]);
    (!agreed).then(|| format!("{relation} {key} should be in {possible:?}: {copies:?}"))
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));

    let (client, shared) = (client(0), Arc::<Shared>::default());
    let (mut entries, mut workers, mut counts) = (Vec::new(), Vec::new(), Vec::new());
    let mut new_count = || {
        let count = Arc::<AtomicU64>::default();
        counts.push(count.clone());
        count
    };
    for relation in RELATIONS {
        entries.extend(fill(&client, relation).await);
    }
    for relation in RELATIONS {
        for home in 0..3 {
            workers.push(tokio::spawn(rows(relation, home, shared.clone(), new_count())));
        }
    }
    workers.push(tokio::spawn(count(shared.clone(), new_count())));

    let mut commands = BufReader::new(stdin()).lines();
    while let Some(command) = commands.next_line().await.unwrap() {
        match command.as_str() {
            "progress" => println!("{counts:?}"),
            "retry" => println!("{}", retry(&shared).await),
            "columns" => {
                let relations = client.relations().await.unwrap();
                let tunable = relations.iter().find(|own| own.name == "tunable").unwrap();
                let columns: Vec<_> = tunable.value.iter().map(ToString::to_string).collect();
                println!("{}", columns.join(" "));
            }
            "stop" => {
                shared.stopping.store(true, Relaxed);
                for worker in workers.drain(..) {
                    entries.extend(worker.await.unwrap());
                }
                println!("{}", entries.len());
            }
            "compare" => {
                let checks = stream::iter(&entries).map(|entry| difference(&client, entry));
                let first = checks.buffered(8).filter_map(future::ready).next().await;
                println!("{}", first.as_deref().unwrap_or("ok"));
            }
            _ => panic!("unknown command {command}"),
        }
    }
}

//! Sending a request for one row straight to a server of the home that holds it, which saves a hop.
//!
//! Any server takes any request, so a route that is out of date costs only that hop. Routes are fetched,
//! and their servers dialled, in the background. No request waits for either.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::future::join_all;
use parking_lot::Mutex;
use quorate_model::key::{fragment_of, hash_of_columns};
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use quorate_wire::v1::{self, DescribeRelationRequest};
use tokio::time::{Instant, sleep, timeout};

use super::home::Address;
use super::{Home, Settings, Transport};
use crate::{Error, Reason, Result};

/// One request in so many is looked at, to see which relations are busy.
const SAMPLED_ONE_IN: u32 = 64;
/// A relation is busy once it has had so many of those within the interval, at about 50 requests a second.
const BUSY_SAMPLES: u32 = 4;
const FETCH_INTERVAL: Duration = Duration::from_secs(5);
/// Routes that are not fetched again go after this, and their connections close.
const LIFETIME: Duration = Duration::from_secs(30);
/// A server that has owed an answer for this long gets no requests, and its reads go elsewhere.
const PATIENCE: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(super) struct Routes {
    /// By relation.
    tables: ArcSwap<HashMap<String, Arc<Table>>>,
    /// By relation: when its present interval began, and its samples since.
    samples: Mutex<HashMap<String, (Instant, u32)>>,
    /// By address. The tables keep them open.
    connections: Mutex<HashMap<String, Weak<Home>>>,
}

struct Table {
    /// The server that gave it. It names no server for the rows that this one holds.
    source: Weak<Home>,
    fragments: u32,
    hash_columns: usize,
    /// Each with its first fragment.
    holders: Vec<(u32, Vec<Option<Arc<Home>>>)>,
}

impl Table {
    /// One key always goes to one server, so that a read at `local_one` is likely to see the last write.
    fn holder(&self, key: &[v1::Value]) -> Option<&Arc<Home>> {
        let hashed = key.get(..self.hash_columns)?.iter().map(|column| column.clone().into());
        let fragment = fragment_of(hash_of_columns(hashed), self.fragments);
        let place = self.holders.partition_point(|(first, _)| *first <= fragment).checked_sub(1)?;
        let holders = &self.holders[place].1;
        holders.get(fragment as usize % holders.len().max(1))?.as_ref()
    }
}

/// A write with an id is for the leader. A trace is to show what the client's own server does.
fn only_row(request: &Request) -> Option<(&str, &[v1::Value])> {
    match request {
        Request::Read(read) if read.keys.len() == 1 && !read.trace => {
            Some((&read.relation, &read.keys[0].columns))
        }
        Request::Write(write)
            if write.mutations.len() == 1 && !write.trace && write.request_id.is_empty() =>
        {
            Some((&write.relation, &write.mutations[0].key))
        }
        _ => None,
    }
}

fn is_answering(holder: &Home) -> bool {
    holder.is_open() && holder.silence() < PATIENCE
}

/// Unless its outcome is unknown, a request that fails here may go to the client's own server.
pub(super) async fn call(
    holder: Arc<Home>,
    request: &Arc<Request>,
    deadline: Instant,
) -> Result<Response> {
    let is_read = matches!(**request, Request::Read(_));
    let mut answer = std::pin::pin!(holder.call(Arc::clone(request), deadline));
    let answer = loop {
        if !is_read {
            break answer.await;
        }
        match timeout(PATIENCE, &mut answer).await {
            Ok(answer) => break answer.map_err(|error| error.unknown(false)),
            Err(_) if holder.silence() < PATIENCE => {}
            Err(_) => return Err(Error::silence(holder.endpoint()).unknown(false)),
        }
    };
    answer.inspect_err(|error| {
        if matches!(error.reason(), Reason::Unreachable | Reason::NotReady) {
            holder.retire();
        }
    })
}

impl Transport {
    /// Another server than `home`, the one in use, if that holds the request's row and is connected.
    pub(super) fn holder_for(&self, request: &Request, home: &Arc<Home>) -> Option<Arc<Home>> {
        let routes = self.routes.as_ref()?;
        let (relation, key) = only_row(request)?;
        if fastrand::u32(..SAMPLED_ONE_IN) == 0
            && self.homes.first() == Some(&home.name)
            && routes.is_due(relation)
        {
            let (relation, settings) = (relation.to_owned(), self.homes.settings.clone());
            tokio::spawn(Arc::clone(routes).refresh(relation, Arc::clone(home), settings));
        }
        let tables = routes.tables.load();
        let table = tables.get(relation).filter(|own| own.source.as_ptr() == Arc::as_ptr(home))?;
        table.holder(key).filter(|holder| is_answering(holder)).cloned()
    }
}

impl Routes {
    /// Counts a sample, and says whether it has shown the relation to be busy.
    fn is_due(&self, relation: &str) -> bool {
        let mut samples = self.samples.lock();
        samples.retain(|_, (since, _)| since.elapsed() < FETCH_INTERVAL);
        let (_, count) = samples.entry(relation.to_owned()).or_insert((Instant::now(), 0));
        *count += 1;
        *count == BUSY_SAMPLES
    }

    async fn refresh(self: Arc<Self>, relation: String, home: Arc<Home>, settings: Settings) {
        let table = self.fetch(&relation, &home, &settings).await.map(Arc::new);
        let (routes, fetched) = (Arc::downgrade(&self), table.as_ref().map(Arc::downgrade));
        self.set(&relation, table);
        // It must keep no connection open after the client has gone.
        drop((self, home));

        let Some(fetched) = fetched else { return };
        sleep(LIFETIME).await;
        if let Some(routes) = routes.upgrade().filter(|_| fetched.strong_count() > 0) {
            routes.set(&relation, None);
        }
    }

    fn set(&self, relation: &str, table: Option<Arc<Table>>) {
        self.tables.rcu(|tables| {
            let mut tables = HashMap::clone(tables);
            tables.remove(relation);
            tables.extend(table.clone().map(|table| (relation.to_owned(), table)));
            tables
        });
    }

    /// `None` if no row is elsewhere.
    async fn fetch(&self, relation: &str, home: &Arc<Home>, settings: &Settings) -> Option<Table> {
        let deadline = Instant::now() + FETCH_INTERVAL;
        let request = home.request(DescribeRelationRequest { name: relation.to_owned() }, deadline);
        let described = home.finish(home.catalog().describe_relation(request), deadline).await;
        let v1::Relation { routes, fragments, hash_columns, .. } = described.ok()?.into_inner();

        let addresses: BTreeSet<&String> = routes.iter().flat_map(|own| &own.addresses).collect();
        let dials: Vec<_> = addresses.iter().map(|own| self.connect(own, home, settings)).collect();
        let connected: HashMap<_, _> =
            addresses.iter().copied().zip(join_all(dials).await).collect();
        let holders = routes.iter().map(|route| {
            (
                route.first_fragment,
                route.addresses.iter().map(|own| connected[own].clone()).collect(),
            )
        });
        let (source, hash_columns) = (Arc::downgrade(home), hash_columns as usize);
        (!connected.is_empty()).then(|| Table {
            source,
            fragments,
            hash_columns,
            holders: holders.collect(),
        })
    }

    /// From here the address may lead nowhere, or to a stranger.
    async fn connect(&self, address: &str, home: &Home, settings: &Settings) -> Option<Arc<Home>> {
        let known = self.connections.lock().get(address).and_then(Weak::upgrade);
        if let Some(known) = known.filter(|known| is_answering(known)) {
            return Some(known);
        }
        let found = Home::connect(&Address::new(address, settings).ok()?, home.index).await.ok();
        let found = found.filter(|own| own.cluster_id == home.cluster_id && own.name == home.name);
        let (found, mut connections) = (Arc::new(found?), self.connections.lock());
        connections.retain(|_, own| own.strong_count() > 0);
        connections.insert(address.to_owned(), Arc::downgrade(&found));
        Some(found)
    }
}

//! Sending a request for one row straight to a server of the home that holds it, which saves a hop.
//!
//! Any server takes any request, so a route that is out of date costs only that hop. Routes are fetched,
//! and their servers dialled, in the background. No request waits for either.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::future::join_all;
use parking_lot::Mutex;
use quorate_model::key::{fragment_of, hash_of_columns};
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use quorate_wire::v1::{self, DescribeRelationRequest};
use tokio::time::Instant;

use super::Home;
use crate::{Client, Error, ErrorKind, Reason, Result};

/// Routes are fetched for about one request in so many, so a client that sends few opens no more connections.
const REQUESTS_PER_FETCH: u32 = 256;
/// And no more often than this for one relation.
const FETCH_INTERVAL: Duration = Duration::from_secs(5);
/// A read that has used this share of its time goes to the client's own server instead.
const PATIENCE_DIVISOR: u32 = 4;

#[derive(Default)]
pub(super) struct Routes {
    requests: AtomicU32,
    /// By relation.
    tables: ArcSwap<HashMap<String, Arc<Table>>>,
    fetched: Mutex<HashMap<String, Instant>>,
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

impl Client {
    /// Another server than `home`, the one in use, if that holds the request's row and is connected.
    pub(super) fn holder_for(&self, request: &Request, home: &Arc<Home>) -> Option<Arc<Home>> {
        let routes = self.0.transport.routes.as_ref()?;
        let (relation, key) = only_row(request)?;
        let count = routes.requests.fetch_add(1, Relaxed).wrapping_add(1);
        // In a cycle of requests, the same relation would otherwise get every turn.
        if count > REQUESTS_PER_FETCH && fastrand::u32(..REQUESTS_PER_FETCH) == 0 {
            self.refresh_routes(routes, relation, home);
        }
        let tables = routes.tables.load();
        let table =
            tables.get(relation).filter(|table| table.source.as_ptr() == Arc::as_ptr(home))?;
        table.holder(key).filter(|holder| holder.is_open()).cloned()
    }

    /// `None` if the request may, and should, be sent to the client's own server.
    pub(super) async fn call_holder(
        holder: Arc<Home>,
        request: &Arc<Request>,
        deadline: Instant,
    ) -> Option<Result<Response, Error>> {
        let (is_read, now) = (matches!(**request, Request::Read(_)), Instant::now());
        let patience =
            deadline.saturating_duration_since(now) / if is_read { PATIENCE_DIVISOR } else { 1 };
        let error = match holder.call(Arc::clone(request), now + patience).await {
            Ok(response) => return Some(Ok(response)),
            Err(error) => error,
        };
        // It is left out until the routes are next fetched.
        if !matches!(error.kind(), ErrorKind::BadInput | ErrorKind::Denied)
            && error.reason() != Reason::Overloaded
        {
            holder.retire();
        }
        (!is_read && error.kind() == ErrorKind::Unknown).then_some(Err(error))
    }

    fn refresh_routes(&self, routes: &Routes, relation: &str, home: &Arc<Home>) {
        let mut fetched = routes.fetched.lock();
        fetched.retain(|_, at| at.elapsed() < FETCH_INTERVAL);
        if self.0.transport.homes.first() != Some(&home.name) || fetched.contains_key(relation) {
            return;
        }
        fetched.insert(relation.to_owned(), Instant::now());
        let (client, relation, home) = (self.clone(), relation.to_owned(), Arc::clone(home));
        tokio::spawn(async move {
            let table = client.fetch_table(&relation, &home).await.map(Arc::new);
            let routes = client.0.transport.routes.as_ref()?;
            Some(routes.tables.rcu(|tables| {
                let mut tables = HashMap::clone(tables);
                tables.remove(&relation);
                tables.extend(table.clone().map(|table| (relation.clone(), table)));
                tables
            }))
        });
    }

    /// `None` if no row is elsewhere.
    async fn fetch_table(&self, relation: &str, home: &Arc<Home>) -> Option<Table> {
        let deadline = Instant::now() + FETCH_INTERVAL;
        let request = home.request(DescribeRelationRequest { name: relation.to_owned() }, deadline);
        let described = home.finish(home.catalog().describe_relation(request), deadline).await;
        let v1::Relation { routes, fragments, hash_columns, .. } = described.ok()?.into_inner();

        let homes = &self.0.transport.homes;
        let dial = async |route: &v1::Route| {
            let holders =
                route.addresses.iter().map(|address| homes.neighbour_at(address, deadline));
            (route.first_fragment, join_all(holders).await)
        };
        let holders = join_all(routes.iter().map(dial)).await;
        let (source, hash_columns) = (Arc::downgrade(home), hash_columns as usize);
        let leads_elsewhere = holders.iter().any(|(_, holders)| !holders.is_empty());
        leads_elsewhere.then_some(Table { source, fragments, hash_columns, holders })
    }
}

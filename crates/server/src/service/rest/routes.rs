//! The routes, and the search for a request's own.
//!
//! A router library would not do: a key's segments may be empty, and must be split before they are decoded.

use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::{Method, Response, StatusCode};
use tonic::body::Body;

use super::call::Call;
use super::error::{Error, Result};
use super::query::{KEY, percent_decode};
use super::{relations, response, rows, transactions, watch};
use crate::metrics::Kind;

const OPENAPI: &str = include_str!("openapi.json");

const RELATIONS: &str = "/v1/relations";
const RELATION: &str = "/v1/relations/{relation}";
const ROWS: &str = "/v1/relations/{relation}/rows";
const EVENTS: &str = "/v1/relations/{relation}/watch";
const ROW_BY_PATH: &str = "/v1/relations/{relation}/rows/{key}";
/// Many clients resolve `.` and `..` in a path, however they are escaped, and none does in a query.
const ROW_BY_QUERY: &str = "/v1/relations/{relation}/row";

const READ: &str = "/quorate.v1.Store/Read";
const SCAN: &str = "/quorate.v1.Store/Scan";
const WRITE: &str = "/quorate.v1.Store/Write";
const DELETE_WHERE: &str = "/quorate.v1.Store/DeleteWhere";
const TRANSACT: &str = "/quorate.v1.Store/Transact";
const WATCH: &str = "/quorate.v1.Store/Watch";
const LIST: &str = "/quorate.v1.Catalog/ListRelations";
const DESCRIBE: &str = "/quorate.v1.Catalog/DescribeRelation";
const CREATE: &str = "/quorate.v1.Catalog/CreateRelation";
const ALTER: &str = "/quorate.v1.Catalog/AlterRelation";
const DROP: &str = "/quorate.v1.Catalog/DropRelation";
const REFLECT: &str = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";

type Handler = for<'a> fn(&'a Call) -> BoxFuture<'a, Result<Response<Body>>>;

pub struct Route {
    method: &'static str,
    path: &'static str,
    /// The names that its query may have.
    pub parameters: &'static [&'static str],
    /// The gRPC method that it stands for, which decides what token it needs.
    pub rpc: &'static str,
    pub handler: Handler,
}

const fn route(
    (method, path): (&'static str, &'static str),
    parameters: &'static [&'static str],
    rpc: &'static str,
    handler: Handler,
) -> Route {
    Route { method, path, parameters, rpc, handler }
}

#[rustfmt::skip]
static ROUTES: [Route; 21] = [
    route(("GET", ROW_BY_PATH), &["select", "meta", "policy", "timeout"], READ, |call| rows::get(call).boxed()),
    route(("PUT", ROW_BY_PATH), &["ttl", "policy", "request_id", "timeout"], WRITE, |call| rows::put(call).boxed()),
    route(("PATCH", ROW_BY_PATH), &["ttl", "meta", "request_id", "timeout"], TRANSACT, |call| transactions::update(call).boxed()),
    route(("DELETE", ROW_BY_PATH), &["policy", "request_id", "timeout"], WRITE, |call| rows::delete(call).boxed()),

    route(("GET", ROW_BY_QUERY), &[KEY, "select", "meta", "policy", "timeout"], READ, |call| rows::get(call).boxed()),
    route(("PUT", ROW_BY_QUERY), &[KEY, "ttl", "policy", "request_id", "timeout"], WRITE, |call| rows::put(call).boxed()),
    route(("PATCH", ROW_BY_QUERY), &[KEY, "ttl", "meta", "request_id", "timeout"], TRANSACT, |call| transactions::update(call).boxed()),
    route(("DELETE", ROW_BY_QUERY), &[KEY, "policy", "request_id", "timeout"], WRITE, |call| rows::delete(call).boxed()),

    route(("GET", ROWS), &["where", "limit", "reverse", "page_token", "select", "meta", "policy", "timeout"], READ, |call| rows::page(call).boxed()),
    route(("POST", ROWS), &["ttl", "policy", "request_id", "timeout"], WRITE, |call| rows::write_many(call).boxed()),
    route(("DELETE", ROWS), &["where", "policy", "timeout"], DELETE_WHERE, |call| rows::delete_where(call).boxed()),
    route(("GET", "/v1/relations/{relation}/count"), &["where", "policy", "timeout"], SCAN, |call| rows::count(call).boxed()),
    route(("GET", EVENTS), &["where", "initial", "cursor", "policy"], WATCH, |call| watch::get(call).boxed()),
    route(("POST", EVENTS), &["where", "initial", "policy"], WATCH, |call| watch::post(call).boxed()),
    route(("POST", "/v1/transactions"), &["request_id", "timeout"], TRANSACT, |call| transactions::run(call).boxed()),

    route(("GET", RELATIONS), &["timeout"], LIST, |call| relations::list(call).boxed()),
    route(("POST", RELATIONS), &["timeout"], CREATE, |call| relations::create(call).boxed()),
    route(("GET", RELATION), &["timeout"], DESCRIBE, |call| relations::describe(call).boxed()),
    route(("PATCH", RELATION), &["timeout"], ALTER, |call| relations::alter(call).boxed()),
    route(("DELETE", RELATION), &["confirm", "timeout"], DROP, |call| relations::drop(call).boxed()),

    route(("GET", "/v1/openapi.json"), &[], REFLECT, |_| async { Ok(response::json(StatusCode::OK, OPENAPI)) }.boxed()),
];

impl Route {
    pub fn takes_body(&self) -> bool {
        matches!(self.method, "PUT" | "POST" | "PATCH")
    }

    /// How the metrics count it, if it reads or writes rows.
    pub fn kind(&self) -> Option<Kind> {
        match self.rpc {
            READ | SCAN => Some(Kind::Read),
            WRITE | DELETE_WHERE => Some(Kind::Write),
            TRANSACT => Some(Kind::Transact),
            _ => None,
        }
    }

    /// What stands for `{relation}` and for `{key}`, if the path is this route's.
    fn capture<'a>(&self, path: &'a str) -> Option<(&'a str, Option<&'a str>)> {
        let Some((before, after)) = self.path.split_once("{relation}") else {
            return (path == self.path).then_some(("", None));
        };
        let rest = path.strip_prefix(before)?;
        let (relation, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let key = match after.strip_suffix("{key}") {
            Some(between) => Some(rest.strip_prefix(between)?),
            None if rest == after => None,
            None => return None,
        };
        (!relation.is_empty()).then_some((relation, key))
    }
}

/// What a path names.
pub struct Target {
    /// Empty if it names none.
    pub relation: String,
    pub key: Option<Vec<String>>,
}

pub fn find(method: &Method, path: &str) -> Result<(&'static Route, Target)> {
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    let mut allowed = Vec::new();
    for route in &ROUTES {
        let Some((relation, key)) = route.capture(path) else { continue };
        if route.method == method {
            let key = key.map(|key| key.split('/').map(percent_decode).collect()).transpose()?;
            return Ok((route, Target { relation: percent_decode(relation)?, key }));
        }
        allowed.push(route.method);
    }
    Err(if allowed.is_empty() { Error::no_route(path) } else { Error::wrong_method(&allowed) })
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use serde_json::Value;

    use super::*;

    #[test]
    fn the_description_has_just_these_routes_with_their_parameters_and_bodies() {
        let document: Value = serde_json::from_str(OPENAPI).unwrap();
        let mut described = BTreeMap::new();
        for (path, operations) in document["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                let names: BTreeSet<&str> = (operation["parameters"].as_array().unwrap().iter())
                    .map(|link| document.pointer(&link["$ref"].as_str().unwrap()[1..]).unwrap())
                    .filter(|parameter| parameter["in"] == "query")
                    .map(|parameter| parameter["name"].as_str().unwrap())
                    .collect();
                let has_body = operation.get("requestBody").is_some();
                described.insert((method.to_uppercase(), path.as_str()), (names, has_body));
            }
        }

        let served = ROUTES.iter().map(|route| {
            let names = route.parameters.iter().copied().collect();
            ((route.method.to_owned(), route.path), (names, route.takes_body()))
        });
        assert_eq!(described, served.collect());
    }
}

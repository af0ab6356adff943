//! The HTTP API's routes for rows, transactions and relations, and their errors.

use quorate_client::new_request_id;
use quorate_tests::{Builder, Cluster, wait_until};
use serde_json::{Value, json};

use crate::http_client::*;
use crate::support::*;

const USERS: &str =
    "name = 'users'\nkey = ['region:string', 'id:int']\nvalue = ['name:string', 'score:float']";
const COUNTERS: &str = "name = 'counters'\nkey = ['name:string']\nvalue = ['hits:int', 'note:string']\nguarantee = 'serializable'";
const TYPES: &str = "name = 'types'\nkey = ['b:bytes', 'u:uuid', 't:timestamp', 'i:int']\nvalue = ['s:string', 'n:int', 'f:float', 'ok:bool', 'j:json']";

fn lone() -> Builder {
    Cluster::builder().dcs(&["a"]).kv("").relation(USERS).relation(COUNTERS)
}

#[tokio::test]
async fn a_row_is_written_read_and_deleted_in_either_version_and_is_counted() {
    let cluster = lone().http().start().await;
    let a = &cluster["a"];
    for api in Api::of(a).both_versions() {
        let written = api.send("PUT", "kv/rows/greeting", json!({"value": "hello"})).await.ok();
        assert_eq!(get(a, "greeting", None).await.as_deref(), Some("hello"));
        let read = api.with("quorate-trace-id", "2a").get("kv/rows/greeting?policy=all").await;
        assert_eq!(read.text, "{\"key\":\"greeting\",\"value\":\"hello\"}\n");
        assert_eq!(read.headers["quorate-trace-id"], "000000000000002a");
        let head = api.send("HEAD", "kv/rows/greeting", "").await;
        assert_eq!((head.status, &*head.text), (200, ""));

        let row = api.get("kv/rows/greeting?meta=true").await.ok();
        assert_eq!(
            (&row["$timestamp"], &row["$expires_at"]),
            (&written["timestamp"], &Value::Null)
        );
        api.send("PUT", "kv/rows/greeting?ttl=1h", &row).await.ok();
        assert!(api.get("kv/rows/greeting?meta=true").await.ok()["$expires_at"].is_string());

        assert_eq!(api.send("DELETE", "kv/rows/greeting", "").await.ok()["rows"], 1);
        api.get("kv/rows/greeting").await.refused(404, "no_row", "kv");
        api.send("PUT", "kv/rows/greeting", json!({"value": 1})).await.is(400);
        api.send("PUT", "kv/rows/greeting?policy=most", "{}").await.is(400);
    }

    for (outcome, count) in [("ok", 6.0), ("bad_input", 4.0)] {
        let labels = [("relation", "kv"), ("op", "write"), ("outcome", outcome)];
        assert_eq!(metric(a, "requests_total", &labels).await, Some(count), "{outcome}");
    }
}

#[tokio::test]
async fn every_type_is_exact_and_is_printed_as_kvctl_prints_it() {
    let cluster = lone().relation(TYPES).start().await;
    let (a, api) = (&cluster["a"], Api::of(&cluster["a"]));
    let path = "types/rows/%2F+8A/67E55044-10B1-426F-9247-BB680E5FE0C8/2026-01-31T10:30:00+01:00/-9223372036854775808";
    let body = r#"{"s": "a\n\"é\u0000", "n": 9007199254740993, "f": 1e300, "ok": true,
        "j": {"z": [1.10, 123456789012345678901234567890],
              "a": "b c"}}"#;
    api.send("PUT", path, body).await.ok();

    let expected = r#"{"b":"/+8A","u":"67e55044-10b1-426f-9247-bb680e5fe0c8","t":"2026-01-31T09:30:00Z","i":-9223372036854775808,"s":"a\n\"é\u0000","n":9007199254740993,"f":1e300,"ok":true,"j":{"z":[1.10,123456789012345678901234567890],"a":"b c"}}"#;
    assert_eq!(api.get(path).await.text.trim_end(), expected);
    let printed = a.kvctl(["read", "types", "--meta", "-o", "json"]).await.ok().stdout;
    assert_eq!(api.get(&format!("{path}?meta=true")).await.text, printed);

    let unescaped = api.get("types/row?key=/+8A&key=&key=&key=").await;
    unescaped.refused(400, "bad_input", "%2B");

    for inexact in [r#"{"n":9223372036854775808}"#, r#"{"n":1.5}"#, r#"{"f":9007199254740993}"#] {
        api.send("PUT", path, inexact).await.refused(400, "bad_input", "is not a");
    }
}

#[tokio::test]
async fn any_key_can_be_addressed_by_path_and_by_query() {
    let cluster = lone().start().await;
    let (a, longest) = (&cluster["a"], "é".repeat(2047));
    for api in Api::of(a).both_versions() {
        for key in ["", ".", "..", "a/b", "/", "a b+c", "%2F", "?#&=", "\0\n", "rows", &longest] {
            let [path, query] = ["kv/rows/", "kv/row?key="].map(|to| to.to_owned() + &escaped(key));
            for (one, other) in [(&path, &query), (&query, &path)] {
                api.send("PUT", one, json!({"value": "v"})).await.ok();
                assert_eq!(get(a, key, None).await.as_deref(), Some("v"), "{one}");
                assert_eq!(api.get(other).await.ok(), json!({"key": key, "value": "v"}));
                api.send("DELETE", one, "").await.ok();
                assert_eq!(get(a, key, None).await, None, "{one}");
            }
        }
        api.send("PUT", "users/rows//7", "{}").await.ok();
        assert_eq!(api.get("users/row?key=&key=7&select=id").await.ok(), json!({"id": 7}));
    }

    // These are what a client that resolves dots makes of a delete of the row `..`.
    let api = Api::of(a);
    api.send("DELETE", "kv", "").await.refused(400, "bad_input", "?confirm=kv");
    api.send("DELETE", "kv/", "").await.refused(404, "no_route", "");
    api.get("kv").await.ok();
}

#[tokio::test]
async fn bulk_writes_are_read_back_in_pages_and_counted() {
    let cluster = lone().start().await;
    let api = Api::of(&cluster["a"]);
    let user =
        |id: i64| json!({"region": "eu", "id": id, "name": format!("user {id}"), "score": 0.5});
    let all: Vec<Value> = (0..2500).map(user).collect();
    assert_eq!(api.send("POST", "users/rows", json!({"rows": all})).await.ok()["rows"], 2500);

    let (mut read, mut page) = (Vec::new(), api.get("users/rows").await.ok());
    assert_eq!(page["rows"].as_array().unwrap().len(), 1000);
    loop {
        read.extend(page["rows"].as_array().unwrap().clone());
        let Some(token) = page["next_page_token"].as_str() else { break };
        page = api.get(&format!("users/rows?limit=2000&page_token={token}")).await.ok();
    }
    assert_eq!(read, all);

    let last = api.get("users/rows?where=id+%3C+5&reverse=true&limit=2&select=name,id").await;
    let expected =
        r#"{"rows":[{"name":"user 4","id":4},{"name":"user 3","id":3}],"next_page_token":""#;
    assert!(last.text.starts_with(expected), "{}", last.text);
    let none = api.get("users/rows?where=id+%3C+0").await.ok();
    assert_eq!(none, json!({"rows": [], "next_page_token": null}));

    let changes = json!({"rows": [
        {"region": "eu", "id": 0, "$delete": true},
        {"region": "eu", "id": 1, "$expires_at": "1970-01-01T00:00:00Z"},
        {"region": "eu", "id": 2},
    ]});
    api.send("POST", "users/rows", changes).await.ok();
    assert_eq!(api.get("users/count").await.ok(), json!({"count": 2498}));
    assert_eq!(api.get("users/count?where=name+is+null").await.ok(), json!({"count": 1}));

    let one_bad = json!({"rows": [user(-1), {"region": "eu", "id": "2"}]});
    api.send("POST", "users/rows", one_bad).await.refused(400, "bad_input", "item 2: column id");
    api.get("users/rows/eu/-1").await.is(404);
}

#[tokio::test]
async fn a_delete_by_predicate_takes_every_page_or_says_that_it_has_begun() {
    let cluster = lone().start().await;
    let api = Api::of(&cluster["a"]);
    let count = async || api.get("users/count?timeout=1m").await.ok()["count"].as_u64().unwrap();
    let rows: Vec<Value> = (0..10_000).map(|id| json!({"region": "eu", "id": id})).collect();
    api.send("POST", "users/rows?timeout=1m", json!({"rows": rows})).await.ok();
    let done = api.send("DELETE", "users/rows?where=id+%3E%3D+7500&timeout=1m", "").await.ok();
    assert_eq!((done, count().await), (json!({"rows": 2500, "skipped": 0}), 7500));

    // An alteration stops it, unless it is over by then.
    let alter = async {
        let has_begun = async || api.get("users/rows/eu/0").await.status == 404;
        wait_until("the first page is gone", has_begun).await;
        api.send("PATCH", "users", json!({"drop": ["score"]})).await.ok();
    };
    let rest = "users/rows?where=id+%3E%3D+0&timeout=1m";
    let (answer, ()) = tokio::join!(api.send("DELETE", rest, ""), alter);
    if answer.status != 200 {
        assert_eq!(answer.is(504)["outcome"], "unknown");
        assert!(answer.text.contains("rows are deleted"), "{}", answer.text);
        api.send("DELETE", rest, "").await.ok();
    }
    assert_eq!(count().await, 0);
}

#[tokio::test]
async fn updates_and_transactions_take_effect_once_for_each_request_id() {
    let cluster = lone().start().await;
    let api = Api::of(&cluster["a"]);
    let path = format!("counters/rows/home?ttl=1h&request_id={}", new_request_id());
    for _ in 0..2 {
        let row =
            api.send("PATCH", &path, json!({"add": {"hits": 1}, "set": {"note": "hi"}})).await;
        assert_eq!(row.ok(), json!({"name": "home", "hits": 1, "note": "hi"}));
    }
    let other = api.send("PATCH", &path, json!({"add": {"hits": 2}})).await;
    other.refused(400, "bad_input", "a different request");
    assert!(api.get("counters/rows/home?meta=true").await.ok()["$expires_at"].is_string());
    let for_ever = json!({"set": {"$expires_at": null}});
    let row = api.send("PATCH", "counters/row?key=home&meta=true", for_ever).await.ok();
    assert_eq!(row["$expires_at"], Value::Null);

    let (home, away) = (json!({"name": "home"}), json!({"name": "away"}));
    let transaction = json!({
        "if": [
            {"relation": "counters", "key": home, "timestamp": row["$timestamp"]},
            {"relation": "counters", "key": home, "where": "hits = 1"},
            {"relation": "counters", "key": away, "exists": false},
        ],
        "then": [
            {"relation": "counters", "read": away},
            {"relation": "counters", "write": {"name": "away", "hits": 5}, "ttl": "1h"},
            {"relation": "counters", "update": home, "add": {"hits": 10}},
        ],
        "else": [{"relation": "counters", "delete": home}, {"relation": "counters", "read": away}],
    });
    let path = format!("/v1/transactions?request_id={}", new_request_id());
    let first = api.send("POST", &path, &transaction).await.ok();
    let (stamp, now) = (&first["timestamp"], json!({"name": "home", "hits": 11, "note": "hi"}));
    let reads = json!([
        {"relation": "counters", "key": away, "timestamp": null, "row": null},
        {"relation": "counters", "key": home, "timestamp": stamp, "row": now},
    ]);
    assert_eq!(first, json!({"succeeded": true, "timestamp": stamp, "reads": reads}));
    api.send("PATCH", "counters", json!({"add": ["since:timestamp"]})).await.ok();
    assert_eq!(api.send("POST", &path, &transaction).await.ok()["timestamp"], *stamp);

    let anew = api.send("POST", "/v1/transactions", &transaction).await.ok();
    assert_eq!((&anew["succeeded"], &anew["reads"][0]["row"]["hits"]), (&json!(false), &json!(5)));
    api.get("counters/rows/home").await.is(404);
}

#[tokio::test]
async fn a_retry_gets_its_first_answer_after_its_columns_are_altered() {
    let cluster = lone().start().await;
    let api = Api::of(&cluster["a"]);
    let with_id = |path: &str| format!("{path}?request_id={}", new_request_id());
    let transaction = json!({
        "if": [{"relation": "counters", "key": {"name": "a"}, "where": "hits = 1"}],
        "then": [
            {"relation": "counters", "write": {"name": "d", "note": "n"}},
            {"relation": "counters", "update": {"name": "e"}, "add": {"hits": 1}},
            {"relation": "counters", "read": {"name": "b"}},
        ],
    });
    let only_tests = json!({"if": transaction["if"]});
    let requests = [
        ("PUT", with_id("counters/rows/a"), json!({"hits": 1})),
        ("POST", with_id("counters/rows"), json!({"rows": [{"name": "b", "note": "n"}]})),
        ("PATCH", with_id("counters/rows/c"), json!({"add": {"hits": 1}})),
        ("POST", with_id("/v1/transactions"), transaction),
        ("POST", with_id("/v1/transactions"), only_tests),
    ];
    let mut first = Vec::new();
    for (method, path, body) in &requests {
        first.push(api.send(method, path, body).await.ok());
    }

    // After the second, the name is another column's, so some requests fit again and mean something else.
    for (change, is_gone) in [
        (json!({"rename": {"hits": "visits"}, "drop": ["note"]}), true),
        (json!({"add": ["hits:int"]}), false),
    ] {
        api.send("PATCH", "counters", change).await.ok();
        let before = api.get("counters/rows?meta=true").await.ok();
        for ((method, path, body), first) in requests.iter().zip(&first) {
            let again = api.send(method, path, body).await.ok();
            for same in ["/timestamp", "/rows", "/succeeded", "/reads/1/timestamp"] {
                assert_eq!(again.pointer(same), first.pointer(same), "{path}");
            }
            assert_eq!(again["visits"], first["hits"]);
            assert_eq!(again["reads"][0]["row"]["visits"], first["reads"][0]["row"]["hits"]);
            if is_gone {
                let new = with_id(path.split_once('?').unwrap().0);
                api.send(method, &new, body).await.refused(400, "bad_input", "has been");
            }
        }
        let other = api.send("PUT", &requests[0].1, json!({"note": "other"})).await;
        other.refused(400, "bad_input", "dropped");
        assert_eq!(api.get("counters/rows?meta=true").await.ok(), before);
    }
}

#[tokio::test]
async fn a_relation_is_created_altered_and_dropped() {
    let cluster = lone().start().await;
    let (a, api) = (&cluster["a"], Api::of(&cluster["a"]));
    let definition = json!({
        "name": "t", "key": ["id:int"], "value": ["old:int", "kept:string"],
        "guarantee": "linearizable", "dcs": ["a"], "fragments": 4,
    });
    let created = api.send("POST", "/v1/relations", &definition).await.is(201);
    definition.as_object().unwrap().iter().for_each(|(name, own)| assert_eq!(created[name], *own));
    api.send("POST", "/v1/relations", &definition).await.refused(409, "already_exists", "t");
    api.send("PUT", "t/rows/1", json!({"old": 1, "kept": "k"})).await.ok();

    let change =
        json!({"name": "u", "drop": ["old"], "add": ["new:bool"], "rename": {"kept": "k"}});
    assert_eq!(api.send("PATCH", "t", change).await.ok()["value"], json!(["k:string", "new:bool"]));
    assert_eq!(api.get("u/rows/1").await.ok(), json!({"id": 1, "k": "k", "new": null}));
    api.send("PUT", "u/rows/1", json!({"old": 1})).await.refused(400, "bad_input", "dropped");
    api.send("PUT", "u/rows/1", json!({"new": true})).await.ok();
    assert_eq!(api.get("u/rows/1?select=new").await.ok(), json!({"new": true}));

    let described = a.kvctl(["relation", "describe", "u", "-o", "json"]).await.ok().json();
    assert_eq!([api.get("u").await.ok()], *described);
    let listed = a.kvctl(["relation", "list", "-o", "json"]).await.ok().json();
    assert_eq!(api.get("/v1/relations").await.ok(), json!({"relations": listed}));

    let dropped = api.send("DELETE", "u?confirm=u", "").await.ok();
    assert_eq!(dropped, json!({"name": "u", "unconfirmed_dcs": []}));
    api.get("u").await.refused(404, "unknown_relation", "u");
}

#[tokio::test]
async fn a_mistake_is_refused_with_what_is_wrong_and_nothing_is_ignored() {
    let cluster = lone().start().await;
    let api = Api::of(&cluster["a"]);
    let step = |fields: &str| format!(r#"{{"then":[{{"relation":"counters",{fields}}}]}}"#);
    let transact = "/v1/transactions";
    for (method, path, body, words) in [
        ("GET", "kv/rows?limt=1", "", "did you mean limit?"),
        ("GET", "kv/rows?limit=1&limit=2", "", "twice"),
        ("GET", "kv/rows?limit=0", "", "from 1"),
        ("GET", "kv/rows?where=", "", "empty"),
        ("GET", "kv/rows?where=kye+%3D+1", "", "did you mean key?"),
        ("GET", "kv/rows?reverse=yes", "", "true or false"),
        ("GET", "kv/rows?select=valeu", "", "did you mean value?"),
        ("GET", "kv/rows?page_token=AAAA", "", "malformed"),
        ("GET", "kv/rows?timeout=18446744073709551615s1000ms", "", "duration"),
        ("GET", "kv/rows/a/b", "", "%2F"),
        ("GET", "kv/rows/%FF", "", "UTF-8"),
        ("GET", "kv/row", "", "0 parts"),
        ("GET", "users/rows/eu/seven", "", "column id"),
        ("DELETE", "kv/rows/a", "{}", "no body"),
        ("DELETE", "kv/rows", "", "needs `where`"),
        ("DELETE", "kv/rows?where=", "", "empty"),
        ("PUT", "kv/rows/a", "[]", "an object"),
        ("PUT", "kv/rows/a", "{\"value\":", "not JSON"),
        ("PUT", "kv/rows/a", "{} {}", "not JSON"),
        ("PUT", "kv/rows/a", r#"{"valeu":"v"}"#, "did you mean value?"),
        ("PUT", "kv/rows/a", r#"{"value":"v","value":"w"}"#, "twice"),
        ("PUT", "kv/rows/a", r#"{"value":"\ud800"}"#, "column value"),
        ("PUT", "kv/rows/a", r#"{"key":"b"}"#, "different values"),
        ("PUT", "kv/rows/a?ttl=0s", "{}", "duration"),
        ("PATCH", "kv/rows/a", r#"{"set":{"value":"v"}}"#, "serializable"),
        ("PATCH", "counters/rows/a", r#"{"hits":1}"#, "no field hits"),
        ("POST", "kv/rows", r#"{"rows":[{"value":"v"}]}"#, "key is missing"),
        ("POST", "kv/rows", r#"{"rows":[{"key":"a"},{"key":"a"}]}"#, "\"a\""),
        ("POST", "kv/rows", r#"{"rows":[{"key":"a","value":"v","$delete":true}]}"#, "only its key"),
        ("POST", transact, r#"{"than":[]}"#, "did you mean then?"),
        ("POST", transact, &step(r#""read":{"name":"a","hits":1}"#), "no field hits"),
        ("POST", transact, &step(r#""read":{"name":"a"},"delete":{"name":"a"}"#), "exactly one"),
        ("POST", transact, &step(r#""read":{"name":"a"},"ttl":"1s""#), "goes only with"),
        ("POST", "/v1/relations", r#"{"name":"t","key":["id:integer"]}"#, "not a type"),
        ("PATCH", "kv", r#"{"replicas":2}"#, "no field replicas"),
    ] {
        api.send(method, path, body).await.refused(400, "bad_input", words);
    }
    for header in ["if-match", "if-none-match", "if-unmodified-since"] {
        let conditional = api.with(header, "*");
        conditional.send("PUT", "kv/rows/a", "{}").await.refused(400, "bad_input", transact);
        conditional.send("DELETE", "kv/rows/a", "").await.refused(400, "bad_input", header);
        conditional.get("kv/rows").await.ok();
    }
    assert_eq!(api.get("kv/count").await.ok()["count"], 0);

    for api in api.both_versions() {
        api.get("kw/rows/a").await.refused(404, "unknown_relation", "did you mean kv?");
        api.get("/").await.refused(404, "no_route", "/v1/openapi.json");
        for astray in ["/relations/kv/rows", "/v2/transactions"] {
            api.send("POST", astray, "{}").await.refused(404, "no_route", "/v1/openapi.json");
        }
        assert_eq!(api.get("/v1/openapi.json").await.ok()["openapi"], "3.1.0");
        let wrong = api.send("PUT", "kv/rows", "{}").await;
        wrong.refused(405, "bad_input", "GET, POST, DELETE");
        assert_eq!(wrong.headers["allow"], "GET, POST, DELETE");
    }
}

#[tokio::test]
async fn a_failed_write_says_whether_it_may_have_been_applied() {
    let cluster = Cluster::builder().kv("").relation(COUNTERS).proxied().start().await;
    let api = Api::of(&cluster["a"]);
    let write = api.send("PUT", "kv/rows/k?policy=all&timeout=30s", json!({"value": "in flight"}));
    let lost = cluster.in_flight("in flight", write, || cluster["c"].kill()).await;
    assert_eq!(lost.is(504)["outcome"], "unknown");

    cluster.missed("c").await;
    let refused = api.send("PUT", "kv/rows/k?policy=all", "{}").await;
    refused.refused(503, "too_few_copies", "");
    assert_eq!(refused.headers["retry-after"], "1");

    cluster.take_down("b").await;
    wait_until("a has no majority", async || {
        let answer = api.get("counters/rows/home?timeout=2s").await;
        answer.status == 503 && answer.is(503)["reason"] == "no_majority"
    })
    .await;
}

#[tokio::test]
async fn the_largest_rows_and_requests_succeed_at_the_least_budget() {
    let cluster = lone().settings(SMALL_BUDGET).start().await;
    for api in Api::of(&cluster["a"]).both_versions() {
        // Each of these takes six bytes in JSON.
        let largest = json!({"key": "k", "value": "\u{1}".repeat(MIB)});
        api.send("PUT", "kv/rows/k?timeout=1m", &largest).await.ok();
        assert!(api.get("kv/rows/k?timeout=1m").await.ok() == largest);
        let larger = api.send("PUT", "kv/rows/k", json!({"value": "v".repeat(MIB + 1)})).await;
        larger.refused(400, "limit_exceeded", "1 MiB");

        let value = "v".repeat(1_000_000);
        let row = |key| format!(r#"{{"key":"{key}","value":"{value}"}}"#);
        let rows = numbered(16).into_iter().map(row).collect::<Vec<_>>().join(",");
        api.send("POST", "kv/rows?timeout=1m", format!(r#"{{"rows":[{rows}]}}"#)).await.ok();
        let page = api.get("kv/rows?reverse=true&timeout=1m").await.ok();
        assert!(page["rows"][0]["value"] == value && page["next_page_token"].is_string());
    }
}

//! Watches as server-sent events.

use quorate_tests::{Builder, Cluster, wait_until};
use serde_json::json;

use crate::http_client::*;
use crate::support::*;

fn lone() -> Builder {
    Cluster::builder().dcs(&["a"]).kv("").relation(&like_kv("serial", "serializable")).http()
}

#[tokio::test]
async fn a_watch_gives_the_rows_and_their_changes_until_its_relation_is_dropped() {
    let cluster = lone().start().await;
    let [old, new] = Api::of(&cluster["a"]).both_versions();
    let text = "é\n\nmany\u{85}kinds\u{2028}of\u{2029}lines";
    for (api, name) in [(old, "kv"), (new, "serial")] {
        let row = json!({"key": "a", "value": text, "$expires_at": "2999-01-01T00:00:00Z"});
        let rows = json!({"rows": [row, {"key": "unwatched"}]});
        let stamp = api.send("POST", &format!("{name}/rows"), rows).await.ok()["timestamp"].take();
        let mut events = api.watch(&format!("{name}/watch?initial=true&where=key+%3C+'c'")).await;
        let expected = json!({
            "event": "put", "timestamp": stamp, "row": {"key": "a", "value": text},
            "expires_at": "2999-01-01T00:00:00Z",
        });
        assert_eq!(events.next().await, Some(expected));
        events.bookmark().await;

        let stamp =
            api.send("DELETE", &format!("{name}/rows/a"), "").await.ok()["timestamp"].take();
        let expected = json!({"event": "delete", "timestamp": stamp, "row": {"key": "a"}});
        while events.change().await != expected {}

        api.send("PATCH", name, json!({"drop": ["value"], "add": ["n:int"]})).await.ok();
        api.send("PUT", &format!("{name}/rows/b"), json!({"n": 1})).await.ok();
        while events.change().await["row"] != json!({"key": "b", "n": 1}) {}

        api.send("DELETE", &format!("{name}?confirm={name}"), "").await.ok();
        while events.change().await["reason"] != "unknown_relation" {}
        assert_eq!(events.next().await, None);
    }
}

#[tokio::test]
async fn a_watch_goes_on_from_its_last_event_id_after_a_restart() {
    let cluster = lone().start().await;
    let (a, api) = (&cluster["a"], Api::of(&cluster["a"]));
    let mut events = api.watch("serial/watch?initial=true").await;
    let first = events.bookmark().await;
    api.send("PUT", "serial/rows/before", "{}").await.ok();
    assert_eq!(events.change().await["row"]["key"], "before");
    events.bookmark().await;

    a.stop().await;
    let last = events.change().await;
    assert_eq!((&last["event"], &last["reason"]), (&json!("error"), &json!("not_ready")));
    assert_eq!(events.next().await, None);
    cluster.start().await;
    api.send("PUT", "serial/rows/after?timeout=1m", "{}").await.ok();

    let from_first = format!("serial/watch?initial=true&cursor={first}");
    assert_eq!(api.watch(&from_first).await.change().await["row"]["key"], "before");
    let again = api.with("last-event-id", &events.last_id.unwrap());
    assert_eq!(again.watch(&from_first).await.change().await["row"]["key"], "after");

    api.with("last-event-id", "garbled").get("serial/watch").await.refused(410, "gap", "garbled");
    api.get("serial/watch?where=value+%3D+'v'").await.refused(400, "bad_input", "key columns");
}

#[tokio::test]
async fn a_cursor_that_is_too_long_for_a_header_goes_in_a_body() {
    let cluster = lone().start().await;
    let api = Api::of(&cluster["a"]);
    let cursor = api.watch_by("POST", "serial/watch", "{}").await.bookmark().await;
    api.send("PUT", "serial/rows/k", "{}").await.ok();

    // Spaces around a cursor mean nothing, so they stand in for a large cluster.
    let body = json!({"cursor": format!("{cursor}{}", " ".repeat(100_000))});
    for api in api.both_versions() {
        let mut events = api.watch_by("POST", "serial/watch", &body).await;
        assert_eq!(events.change().await["row"]["key"], "k");
    }
    let unset = api.send("POST", "serial/watch", json!({"cursor": ""})).await;
    unset.refused(400, "bad_input", "empty");
}

#[tokio::test]
async fn a_watcher_that_pauses_holds_little_and_misses_nothing() {
    let cluster = lone().start().await;
    let a = &cluster["a"];
    let [_, api] = Api::of(a).both_versions();
    let mut events = api.watch("serial/watch").await;
    events.bookmark().await;

    let keys = numbered(240);
    fill(a, "serial", &keys, Some(&"v".repeat(100_000))).await;
    let held = async || metric(a, "client_buffer_bytes", &[("stage", "unsent")]).await.unwrap();
    wait_until("its events wait for it", async || held().await > 100_000.0).await;
    assert!(held().await < (12 * MIB) as f64);
    for key in keys {
        assert_eq!(events.change().await["row"]["key"], key);
    }

    drop(events);
    wait_until("it has ended", async || metric(a, "watchers", &[]).await == Some(0.0)).await;
}

//! What the HTTP API refuses: web pages, callers without rights, and clients that take too much.

use std::time::Duration;

use quorate_tests::{Builder, Cluster, wait_until};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::http_client::*;
use crate::secured::Secured;
use crate::support::*;

const PUT: &str = "PUT /v1/relations/kv/rows/k HTTP/1.1\r\ncontent-type: application/json\r\n";

fn lone() -> Builder {
    Cluster::builder().dcs(&["a"]).kv("").http()
}

/// Asserts that it can neither read, nor write, nor watch.
async fn assert_shut_out(api: &Api, words: &str) {
    api.get("kv/rows/k").await.refused(403, "denied", words);
    api.send("PUT", "kv/rows/k", json!({"value": "forged"})).await.refused(403, "denied", words);
    api.get("kv/watch").await.refused(403, "denied", words);
    api.get("/v1/relations").await.refused(403, "denied", words);
}

#[tokio::test]
async fn a_page_that_points_its_own_name_at_the_server_is_refused() {
    let cluster = lone().settings("[http_api]\nhosts = ['db.example']").start().await;
    let a = &cluster["a"];
    // A server's own name counts. This one is a name to the guard, and loopback to the resolver.
    let add = ["server", "add", "b", "--dc", "b", "--address"];
    let newcomer = cluster.newcomer("b", "b");
    let address = format!("127.1:{}", newcomer.address().port());
    Api::of(a).with("host", &address).get("kv/count").await.is(403);
    a.kvctl(add).args([&address]).await.ok();

    Api::of(a).send("PUT", "kv/rows/k", json!({"value": "v"})).await.ok();
    for api in Api::of(a).both_versions() {
        for host in ["page.example:7401", "localhost.page.example", "127.0.0.1.page.example"] {
            assert_shut_out(&api.with("host", host), "[http_api]").await;
            let same_origin = api.with("host", host).with("origin", &format!("http://{host}"));
            assert_shut_out(&same_origin, "[http_api]").await;
        }
        // Only the header names these: each request goes to the server's own address.
        for host in ["LocalHost.:80", "[::1]:7401", "192.0.2.1", "DB.example:7401", &address] {
            assert_eq!(api.with("host", host).get("kv/rows/k").await.ok()["value"], "v");
        }
    }
}

#[tokio::test]
async fn a_page_of_another_origin_is_refused() {
    let cluster = lone().start().await;
    let a = &cluster["a"];
    Api::of(a).send("PUT", "kv/rows/k", json!({"value": "v"})).await.ok();
    for api in Api::of(a).both_versions() {
        for origin in ["https://page.example", "null", &format!("http://{}", a.http_address())] {
            let page = api.with("origin", origin);
            assert_shut_out(&page, "web page").await;
            let preflight = page.with("access-control-request-method", "PUT");
            let answer = preflight.send("OPTIONS", "kv/rows/k", "").await;
            assert_eq!(answer.status, 403);
            assert!(!answer.headers.contains_key("access-control-allow-origin"));
        }
        for site in ["cross-site", "same-site"] {
            assert_shut_out(&api.with("sec-fetch-site", site), "web page").await;
        }

        let typed = api.with("sec-fetch-site", "none").get("kv/rows/k").await;
        assert_eq!(typed.ok()["value"], "v");
        assert_eq!(typed.headers["x-content-type-options"], "nosniff");
        assert_eq!(typed.headers["cross-origin-resource-policy"], "same-origin");
        api.with("origin", &format!("http://{}", a.address())).get("kv/rows/k").await.ok();
    }
}

/// An `<object>` loads only if the status is 200, which would tell its page whether a row exists.
#[tokio::test]
async fn a_browser_that_does_not_name_its_page_is_refused() {
    let cluster = lone().start().await;
    let api = Api::of(&cluster["a"]).with("host", "[::ffff:7f00:1]:7401");
    let chromium = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko)";
    let firefox = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
    for browser in [
        api.with("user-agent", chromium),
        api.with("user-agent", firefox),
        api.with("upgrade-insecure-requests", "1"),
    ] {
        assert_shut_out(&browser, "which web page").await;
        let typed = browser.with("sec-fetch-site", "none").get("kv/count").await;
        typed.ok();
        assert_eq!(typed.headers["x-frame-options"], "DENY");
    }
    let powershell =
        "Mozilla/5.0 (Windows NT 10.0; Microsoft Windows 10.0; en-US) PowerShell/7.4.0";
    api.with("user-agent", powershell).get("kv/count").await.ok();
}

#[tokio::test]
async fn a_body_that_a_form_could_send_is_refused() {
    let cluster = lone().start().await;
    let (api, rows) = (Api::of(&cluster["a"]), json!({"rows": [{"key": "k"}]}));
    for kind in [
        "text/plain",
        "text/plain; application/json",
        "application/x-www-form-urlencoded",
        "multipart/form-data",
    ] {
        let answer = api.with("content-type", kind).send("POST", "kv/rows", &rows).await;
        answer.refused(415, "bad_input", "application/json");
    }
    api.send("POST", "kv/rows", "").await.refused(415, "bad_input", "application/json");
    api.get("kv/rows/k").await.is(404);
    let json = api.with("content-type", "Application/JSON; charset=utf-8");
    json.send("POST", "kv/rows", &rows).await.ok();
}

#[tokio::test]
async fn the_status_port_has_no_rows_and_http1_reaches_no_grpc_service() {
    let cluster = lone().start().await;
    let a = &cluster["a"];
    Api::of(a).send("PUT", "kv/rows/k", json!({"value": "v"})).await.ok();
    for path in ["kv/rows/k", "kv/rows", "kv/watch"] {
        let answer = Api::at(a.http_address()).get(path).await;
        assert_eq!((answer.status, &*answer.text), (404, ""));
    }
    let grpc = Api::of(a).with("content-type", "application/grpc");
    for path in ["/quorate.peer.v1.Peer/Link", "/quorate.v1.Store/Read"] {
        grpc.send("POST", path, "\0\0\0\0\0").await.refused(404, "no_route", "");
    }
}

#[tokio::test]
async fn with_tls_a_token_is_needed_and_has_only_its_rights() {
    let cluster = Secured::start("").await;
    let admin_token = cluster.admin_token();
    let create = ["token", "create", "reader", "--allow-read", "kv"];
    let token = cluster.kvctl(&admin_token, create).await.ok().stdout;
    let nobody = Api::at(cluster.address(0).parse().unwrap()).tls(cluster.read("ca.pem"));
    let bearer = |api: &Api, token: &str| api.with("authorization", &format!("Bearer {token}"));
    let hidden = json!({"name": "hidden", "key": ["key:string"]});
    bearer(&nobody, &admin_token).send("POST", "/v1/relations", &hidden).await.is(201);

    for nobody in nobody.both_versions() {
        for path in ["kv/rows/k", "kv/watch", "/v1/relations", "/v1/openapi.json"] {
            let answer = nobody.get(path).await;
            answer.refused(401, "unauthenticated", "needs a token");
            assert_eq!(answer.headers["www-authenticate"], "Bearer");
        }
        bearer(&nobody, "wrong").get("kv/rows/k").await.refused(
            401,
            "unauthenticated",
            "not valid",
        );

        let (admin, reader) = (bearer(&nobody, &admin_token), bearer(&nobody, token.trim()));
        admin.send("PUT", "kv/rows/k", json!({"value": "v"})).await.ok();
        assert_eq!(reader.with("host", "any.example").get("kv/rows/k").await.ok()["value"], "v");
        reader.send("DELETE", "kv/rows/k", "").await.refused(403, "denied", "may not write");
        let by_predicate = reader.send("DELETE", "kv/rows?where=key+%3D+'k'", "").await;
        by_predicate.refused(403, "denied", "may not write");
        reader.send("POST", "/v1/relations", &hidden).await.refused(403, "denied", "admin");
        reader.send("PATCH", "kv", json!({"name": "x"})).await.refused(403, "denied", "admin");
        reader.send("DELETE", "kv?confirm=kv", "").await.refused(403, "denied", "admin");

        // It can't tell a relation that it may not use from one that is not there.
        for route in ["", "/rows", "/rows/a/b", "/count", "/watch"] {
            let there = reader.get(&format!("hidden{route}")).await;
            there.refused(403, "denied", "may not");
            let absent = reader.get(&format!("absent{route}")).await;
            assert_eq!(there.text.replace("hidden", "absent"), absent.text);
        }
        assert_eq!(
            reader.get("/v1/relations").await.ok()["relations"].as_array().unwrap().len(),
            1
        );
    }

    let mut events = bearer(&nobody, token.trim()).watch("kv/watch").await;
    events.bookmark().await;
    cluster.kvctl(&admin_token, ["token", "revoke", "reader"]).await.ok();
    assert_eq!(events.change().await["reason"], "unauthenticated");
}

#[tokio::test]
async fn connections_and_watchers_share_the_caps_of_grpc() {
    let cluster = lone().settings("[limits]\nconnections = 3\nwatchers = 1").start().await;
    let (a, api) = (&cluster["a"], Api::of(&cluster["a"]));
    let connections = async |count: f64| {
        let is_so = async || metric(a, "client_connections", &[]).await == Some(count);
        wait_until("the other connections have closed", is_so).await;
    };
    connections(0.0).await;
    let _events = api.watch("kv/watch").await;
    api.get("kv/watch").await.refused(429, "overloaded", "watchers");

    connections(1.0).await;
    let clients = [a.client(), a.client()];
    for client in &clients {
        client.relations().await.unwrap();
    }
    api.get("kv/count").await.refused(429, "overloaded", "connections");
    drop(clients);
    wait_until("there is room", async || api.get("kv/count").await.status == 200).await;
}

#[tokio::test]
async fn a_body_past_a_limit_is_refused() {
    let documents = "name = 'docs'\nkey = ['key:string']\nvalue = ['doc:json']";
    let cluster = lone().relation(documents).start().await;
    let (address, api) = (cluster["a"].address(), Api::of(&cluster["a"]));

    // None of the body is sent, so the refusal can't have waited for it.
    let declared = raw(address, &format!("{PUT}content-length: {}\r\n\r\n", 16 * MIB + 1)).await;
    let answer = until_closed(declared).await;
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("connection: close"), "{answer}");
    let chunk = format!("{MIB:x}\r\n{}\r\n", " ".repeat(MIB));
    let endless = format!("{PUT}transfer-encoding: chunked\r\n\r\n{}", chunk.repeat(17));
    assert!(until_closed(raw(address, &endless).await).await.starts_with("HTTP/1.1 413"));
    let long_head = raw(address, &format!("{PUT}padding: {}\r\n\r\n", "x".repeat(100_000))).await;
    assert!(until_closed(long_head).await.starts_with("HTTP/1.1 431"));

    // A refusal of a body that has all come leaves its connection open.
    let next = "GET /v1/relations/kv/count HTTP/1.1\r\nconnection: close\r\n\r\n";
    let two = format!("{PUT}transfer-encoding: chunked\r\n\r\n2\r\n[]\r\n0\r\n\r\n{next}");
    let answers = until_closed(raw(address, &two).await).await;
    assert!(answers.starts_with("HTTP/1.1 400") && answers.contains("HTTP/1.1 200"), "{answers}");

    let nested = |depth| format!(r#"{{"doc":{}{}}}"#, "[".repeat(depth), "]".repeat(depth));
    let tiny_rows = format!(r#"{{"rows":[{}{{}}]}}"#, "{},".repeat(20_000));
    let many_fields = format!(r#"{{{}"":0}}"#, r#""":0,"#.repeat(20_000));
    for api in api.both_versions() {
        api.send("PUT", "docs/rows/k", nested(64)).await.ok();
        for (method, path, body, status, words) in [
            ("PUT", "docs/rows/k", &nested(65), 400, "nesting"),
            ("PUT", "docs/rows/k", &nested(200_000), 400, "nesting"),
            ("POST", "docs/rows", &tiny_rows, 400, "10001 or more"),
            ("PUT", "docs/rows/k", &many_fields, 400, "fields"),
            ("PUT", "docs/rows/k", &" ".repeat(17 * MIB), 413, "16 MiB"),
        ] {
            api.send(method, path, body).await.refused(status, "limit_exceeded", words);
        }
    }
}

/// All the stalls are in one test, so that their timeout is waited for only once.
#[tokio::test]
async fn a_client_that_stalls_is_cut_off_and_what_it_held_is_freed() {
    let cluster = lone().start().await;
    let (a, address) = (&cluster["a"], cluster["a"].address());
    let mut watcher = raw(address, "GET /v1/relations/kv/watch HTTP/1.1\r\n\r\n").await;
    let mut begun = Vec::new();
    while !String::from_utf8_lossy(&begun).contains("bookmark") {
        assert!(watcher.read_buf(&mut begun).await.unwrap() > 0);
    }

    let silent = raw(address, "").await;
    let half_a_head = raw(address, PUT).await;
    let mut idle = raw(address, "GET /v1/relations/kv/count HTTP/1.1\r\n\r\n").await;
    let idle = tokio::spawn(async move {
        let mut answer = String::new();
        idle.read_to_string(&mut answer).await.unwrap();
        // The end is told before the server discards what comes, so these bytes meet no reset.
        for _ in 0..2 {
            idle.write_all(b" ").await.expect("the end was told only after the discarding");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        answer
    });
    let large = format!("{PUT}content-length: {MIB}\r\n\r\n{}", " ".repeat(MIB / 2));
    let half_a_body = raw(address, &large).await;
    let mut trickle = raw(address, &format!("{PUT}content-length: 1000\r\n\r\n")).await;
    let trickle = tokio::spawn(async move {
        while tokio::time::timeout(Duration::from_millis(500), trickle.readable()).await.is_err() {
            trickle.write_all(b" ").await.unwrap();
        }
        until_closed(trickle).await
    });
    let held = async |stage| metric(a, "client_buffer_bytes", &[("stage", stage)]).await.unwrap();
    wait_until("the large body has room", async || held("arriving").await == MIB as f64).await;

    // This is more than the sockets take in, and the watcher that reads none of it holds up no write.
    fill(a, "kv", &numbered(30), Some(&"v".repeat(MIB))).await;
    wait_until("the watcher is cut off", async || metric(a, "watchers", &[]).await == Some(0.0))
        .await;
    assert_eq!(until_closed(silent).await, "");
    assert_eq!(until_closed(half_a_head).await, "");
    assert!(idle.await.unwrap().starts_with("HTTP/1.1 200"));
    assert!(until_closed(half_a_body).await.starts_with("HTTP/1.1 408"));
    assert!(trickle.await.unwrap().starts_with("HTTP/1.1 408"));
    wait_until("all is freed", async || held("arriving").await + held("unsent").await == 0.0).await;
}

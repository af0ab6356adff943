//! Who may do what.

use std::fs;

use prost::Message;
use prost_types::FileDescriptorSet;
use quorate_client::{Alteration, Condition, Mutation, Operation, Patch, Reason, Token, column};
use quorate_tests::{Run, eventually, files_under};
use tonic::transport::Channel;
use tonic::{Code, Request};

use crate::secured::{NAMES, OUTSIDER, Secured};

const ORDERED: &str = "
[[relation]]\nname = 'orders'\nkey = ['id:int']\nvalue = ['note:string']\nguarantee = 'serializable'
[[relation]]\nname = 'secrets'\nkey = ['id:int']\nvalue = ['note:string']\nguarantee = 'serializable'\n";

fn methods(descriptors: &[u8]) -> Vec<String> {
    let mut paths = Vec::new();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        for service in &file.service {
            let path = |name: &str| format!("/{}.{}/{name}", file.package(), service.name());
            paths.extend(service.method.iter().map(|method| path(method.name())));
        }
    }
    assert!(!paths.is_empty());
    paths
}

/// Sends one empty message, which is a request of any type.
async fn call(channel: &Channel, path: &str, token: Option<&str>) -> Code {
    let (mut grpc, mut request) = (tonic::client::Grpc::new(channel.clone()), Request::new(()));
    if let Some(token) = token {
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    grpc.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    let answer = grpc.server_streaming(request, path.parse().unwrap(), codec).await;
    answer.map_or_else(|status| status.code(), |_| Code::Ok)
}

fn reason<T>(result: quorate_client::Result<T>) -> Option<Reason> {
    result.err().map(|error| error.reason())
}

#[tokio::test]
async fn every_method_denies_by_default() {
    // What these give depends on the token's rights, which another test covers.
    let open_to_any_token = ["/quorate.v1.Store/Pipeline", "/quorate.v1.Catalog/ListRelations"];
    let cluster = Secured::start("").await;
    let narrow = Token::new("narrow").allow_read("kv").allow_write("kv");
    let (admin, narrow) =
        (cluster.admin_token(), cluster.admin().create_token(&narrow).await.unwrap().secret);
    for channel in [cluster.channel(None), cluster.channel(Some(&format!("dc-{OUTSIDER}")))] {
        for path in methods(quorate_wire::v1::DESCRIPTORS) {
            for token in [None, Some(""), Some(&admin[..admin.len() - 1])] {
                assert_eq!(call(&channel, &path, token).await, Code::Unauthenticated, "{path}");
            }
            let expected =
                if open_to_any_token.contains(&&*path) { Code::Ok } else { Code::PermissionDenied };
            assert_eq!(call(&channel, &path, Some(&narrow)).await, expected, "{path}");
            let code = call(&channel, &path, Some(&admin)).await;
            assert!(
                ![Code::Unauthenticated, Code::PermissionDenied, Code::Unimplemented]
                    .contains(&code),
                "{path}"
            );
        }
        for path in methods(quorate_wire::peer::DESCRIPTORS) {
            for token in [None, Some(&*narrow), Some(&*admin)] {
                assert_eq!(call(&channel, &path, token).await, Code::PermissionDenied, "{path}");
            }
        }
        let reflection = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
        assert_eq!(call(&channel, reflection, None).await, Code::Unauthenticated);
        assert_eq!(call(&channel, "/grpc.health.v1.Health/Check", None).await, Code::Ok);
    }
}

#[tokio::test]
async fn an_unknown_method_is_unimplemented_for_any_valid_token() {
    let cluster = Secured::start("").await;
    let (channel, admin) = (cluster.channel(None), cluster.admin_token());
    let powerless = cluster.admin().create_token(&Token::new("powerless")).await.unwrap().secret;
    for path in [
        "/quorate.v1.Store/Later",
        "/quorate.v1.Admin/Later",
        "/quorate.v1.Tokens/createtoken",
        "//quorate.v1.Tokens/CreateToken",
        "/quorate.v1.Admin/Status/",
        "/quorate.peer.v1.Peer/Later",
        "/quorate.v2.Store/Read",
        "/",
    ] {
        for token in [&powerless, &admin] {
            assert_eq!(call(&channel, path, Some(token)).await, Code::Unimplemented, "{path}");
        }
        for token in [None, Some("mistyped")] {
            assert_eq!(call(&channel, path, token).await, Code::Unauthenticated, "{path}");
        }
    }
}

#[tokio::test]
async fn a_token_has_its_rights_and_no_others() {
    let cluster = Secured::start(ORDERED).await;
    let (admin, denied) = (cluster.admin(), Some(Reason::Denied));
    let token = Token::new("app").allow_read("kv").allow_write("orders");
    let secret = admin.create_token(&token).await.unwrap().secret;
    let app = cluster.client([1], &secret);
    assert_eq!(admin.tokens().await.unwrap(), [Token::admin("admin"), token]);

    assert_eq!(reason(app.get("kv", "k").await), None);
    assert_eq!(reason(app.read("kv").rows().into_vec().await), None);
    assert_eq!(reason(app.put("kv", "k", "v").await), denied);
    assert_eq!(reason(app.put("orders", 1, "v").await), None);
    assert_eq!(reason(app.get("orders", 1).await), denied);
    assert_eq!(reason(app.read("orders").rows().into_vec().await), denied);
    for hidden in ["secrets", "secretz"] {
        assert_eq!(
            [reason(app.get(hidden, 1).await), reason(app.relation(hidden).await)],
            [denied; 2]
        );
    }
    let names: Vec<_> = app.relations().await.unwrap().into_iter().map(|each| each.name).collect();
    assert_eq!(names, ["kv", "orders"]);

    let allowed = || app.transaction().then(Operation::put("orders", 2, "v"));
    assert_eq!(reason(allowed().when(Condition::absent("orders", 2)).await), denied);
    assert_eq!(reason(allowed().then(Operation::get("orders", 1)).await), denied);
    assert_eq!(reason(allowed().otherwise(Operation::delete("secrets", 1)).await), denied);
    assert!(admin.get("orders", 2).await.unwrap().is_none());
    assert_eq!(reason(allowed().await), None);

    let recreate = ["relation", "create", "orders", "--key", "id:int", "--value", "note:string"];
    admin.drop_relation("orders").await.unwrap();
    cluster.kvctl(&cluster.admin_token(), recreate).await.ok();
    assert_eq!(reason(app.put("orders", 1, "v").await), denied);

    let file = cluster.path("backup").display().to_string();
    cluster.kvctl(&secret, ["backup", &file]).await.exits(0, "only the relations that it may see");
    cluster.kvctl("", ["backup", &file]).await.exits(5, "KVCTL_TOKEN");
}

#[tokio::test]
async fn rights_can_be_altered_and_follow_a_relation_to_its_new_name() {
    let cluster = Secured::start(ORDERED).await;
    let (admin, denied) = (cluster.admin(), Some(Reason::Denied));
    let secret = admin.create_token(&Token::new("app").allow_write("orders")).await.unwrap().secret;
    let (app, admin_token) = (cluster.client([1], &secret), cluster.admin_token());
    let showing = async |name| {
        let patch = app.patch(name, 1, Patch::new().set("note", "v")).await;
        [reason(patch), reason(app.delete_where(name, column("id").gt(1)).await)]
    };
    let alter = |flag, name| cluster.kvctl(&admin_token, ["token", "alter", "app", flag, name]);
    assert_eq!(showing("orders").await, [denied; 2]);
    alter("--allow-read", "orders").await.ok();
    assert_eq!(showing("orders").await, [None; 2]);

    let id = admin.relation("orders").await.unwrap().id;
    let patch = Operation::patch("orders", 2, Patch::new().set("note", "v")).relation_id(id);
    let once = app.transaction().then(patch).request_id(quorate_client::new_request_id());
    let first = once.clone().await.unwrap();
    for (from, to) in [("orders", "sales"), ("secrets", "orders")] {
        admin.alter_relation(&Alteration::of(from).rename(to)).await.unwrap();
    }
    assert_eq!([showing("sales").await, showing("orders").await], [[None; 2], [denied; 2]]);
    assert_eq!(once.await.unwrap(), first);
    alter("--deny-write", "sales").await.ok();
    assert_eq!((showing("sales").await, reason(app.get("sales", 1).await)), ([denied; 2], None));
    alter("--allow-read", "nothing").await.exits(2, "no relation is named");
}

#[tokio::test]
async fn a_revocation_reaches_open_streams_and_a_data_centre_that_was_away() {
    let mut cluster = Secured::start("").await;
    let (admin, token) = (cluster.admin(), Token::new("app").allow_read("kv"));
    // More than the windows of a stream hold, so that the scan can't finish ahead of its reader.
    for batch in 0..4 {
        let rows = (0..8).map(|row| Mutation::put(format!("{batch}{row}"), "x".repeat(1_000_000)));
        admin.write("kv", rows).await.unwrap();
    }
    let secret = admin.create_token(&token).await.unwrap().secret;
    let app = cluster.client([1], &secret);
    let mut scan = app.read("kv").rows();
    scan.next().await.unwrap().unwrap();
    assert_eq!(reason(app.get("kv", "k").await), None);

    cluster.stop(2).await;
    eventually("a leader takes the revocation", async || admin.revoke_token("app").await).await;
    let refused = Some(Reason::Unauthenticated);
    assert_eq!([reason(app.get("kv", "k").await), reason(scan.into_vec().await)], [refused; 2]);

    cluster.spawn(2);
    let late = cluster.client([2], &secret);
    eventually("asia refuses it", async || match reason(late.get("kv", "k").await) {
        Some(Reason::Unauthenticated) => Ok(()),
        other => Err(other),
    })
    .await;
}

#[tokio::test]
async fn nobody_is_locked_out_and_no_secret_is_kept() {
    let mut cluster = Secured::start("").await;
    let first = cluster.admin_token();
    cluster.kvctl("", ["status"]).await.exits(5, "needs a token");
    cluster.kvctl(&first, ["token", "revoke", "admin"]).await.exits(2, "last admin token");
    let mistaken =
        cluster.kvctl(&first, ["token", "revoke", &first]).await.exits(2, "choose from admin");
    cluster
        .kvctl(&first, ["token", "create", "app", "--allow-read", "kvv"])
        .await
        .exits(2, "did you mean kv");
    let app =
        cluster.kvctl(&first, ["token", "create", "app", "--allow-read", "kv"]).await.ok().stdout;
    cluster.kvctl(&app, ["read", "kv", "k"]).await.exits(1, "");
    cluster.kvctl(&app, ["write", "kv", "k", "v"]).await.exits(5, "token app may not write kv");

    let rescue = Run::new(cluster.command(1, "admin-token")).args(["rescue"]).await.ok().stdout;
    cluster.kvctl(&rescue, ["token", "revoke", "admin"]).await.ok();
    let listed = cluster.kvctl(&rescue, ["token", "list", "-o", "json"]).await.ok().json();
    assert_eq!(
        listed[0],
        serde_json::json!({"name": "app", "admin": false, "read": ["kv"], "write": []})
    );

    // The cluster file still has the first token's hash, and an empty directory must not revive it.
    cluster.stop(0).await;
    fs::remove_dir_all(cluster.path("eu")).unwrap();
    cluster.spawn(0);
    cluster.ready(&rescue).await;
    let refused = cluster.kvctl(&first, ["status"]).await.exits(5, "not valid");

    let mut written = vec![mistaken.stderr, refused.stderr];
    for (dc, name) in NAMES.into_iter().enumerate() {
        cluster.stop(dc).await;
        let read = |file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned();
        written.extend(
            files_under(&cluster.path(name)).into_iter().map(read).chain([cluster.log(dc)]),
        );
    }
    for secret in [&first, &app, &rescue] {
        assert!(!written.iter().any(|text| text.contains(secret.trim())));
    }
}

#[tokio::test]
async fn a_watch_needs_the_right_to_read_and_ends_with_it() {
    let cluster = Secured::start(ORDERED).await;
    let (admin, token) = (cluster.admin(), Token::new("app").allow_read("kv").allow_read("orders"));
    let app = cluster.client([1], &admin.create_token(&token).await.unwrap().secret);
    assert_eq!(reason(app.watch("secrets").events().next().await.unwrap()), Some(Reason::Denied));
    let [mut kv, mut orders] = ["kv", "orders"].map(|name| app.watch(name).events());
    assert_eq!([reason(kv.next().await.unwrap()), reason(orders.next().await.unwrap())], [None; 2]);

    let end = async |events: &mut quorate_client::Events| {
        for _ in 0..30 {
            if let Err(error) = events.next().await.unwrap() {
                return Some(error.reason());
            }
        }
        None
    };
    cluster
        .kvctl(&cluster.admin_token(), ["token", "alter", "app", "--deny-read", "orders"])
        .await
        .ok();
    assert_eq!(end(&mut orders).await, Some(Reason::Denied));
    admin.revoke_token("app").await.unwrap();
    assert_eq!(end(&mut kv).await, Some(Reason::Unauthenticated));
}

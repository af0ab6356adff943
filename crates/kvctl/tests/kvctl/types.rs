//! Times, UUIDs and JSON.

use serde_json::json;

use crate::harness::Cluster;

const COLUMNS: &str = "--key device:uuid,at:timestamp --value body:json --hash-columns 1";
const DEVICE: &str = "0190f3a2-7c1e-7b55-8a40-3d2c1b0a9f8e";

#[test]
fn they_come_through_export_import_and_backup_with_their_expiry() {
    let (cluster, directory) = (Cluster::shared(), tempfile::tempdir().unwrap());
    cluster.run(&format!("relation create events {COLUMNS}")).ok();
    let write =
        |rest: &str| cluster.run(&format!("write events {} {rest}", DEVICE.to_uppercase())).ok();
    write(r#"2026-01-01T02:00:00.5+02:00 `{"n": 18446744073709551615, "s": ["a,b"]}` --ttl 1h"#);
    write(r#"1969-12-31T23:59:59Z `"text"`"#);
    let later = format!("device = '{DEVICE}' and at > '2025-12-31T23:00:00-01:00'");
    assert_eq!(
        cluster.run(&format!("read events --where `{later}` -o json")).json(),
        [
            json!({"device": DEVICE, "at": "2026-01-01T00:00:00.500Z", "body": {"n": u64::MAX, "s": ["a,b"]}})
        ]
    );

    let rows = |name: &str| {
        let mut rows = cluster.run(&format!("export {name} --meta")).json();
        rows.iter_mut().for_each(|row| row["$timestamp"] = json!(null));
        rows
    };
    assert!(rows("events")[1]["$expires_at"].is_string());
    for format in ["json", "csv"] {
        cluster.run(&format!("relation create events_{format} {COLUMNS}")).ok();
        let file = cluster.run(&format!("export events --meta -o {format}")).ok();
        cluster.feed(&format!("import events_{format} -"), file).ok();
        assert_eq!(rows(&format!("events_{format}")), rows("events"));
    }
    let file = directory.path().join("backup").display().to_string();
    cluster.run(&format!("backup {file} --relation events")).ok();
    cluster.run(&format!("restore {file} --relation events --as events_again")).ok();
    assert_eq!(rows("events_again"), rows("events"));
}

#[test]
fn a_malformed_one_is_refused_with_a_form_that_works() {
    let cluster = Cluster::shared();
    cluster.run("relation create documents --key body:json").exits(2, &["a key is"]);
    cluster.run(&format!("relation create malformed {COLUMNS}")).ok();
    let (time, deep) = ("2026-01-01T00:00:00Z", "[".repeat(65) + &"]".repeat(65));
    for (row, words) in [
        (["0190f3a2", time, "1"], "device"),
        ([DEVICE, "2026-02-30T00:00:00Z", "1"], "RFC 3339"),
        ([DEVICE, "2026-01-01T00:00:00", "1"], "RFC 3339"),
        ([DEVICE, time, "{a:1}"], "JSON"),
        ([DEVICE, time, &deep], "64"),
    ] {
        cluster.run(&format!("write malformed {}", row.join(" "))).exits(2, &[words]);
    }
    cluster.run("read malformed --where `at > 'yesterday'`").exits(2, &["RFC 3339"]);
    cluster.run("delete malformed --where `at > 1800000000`").exits(2, &["single quotes"]);
    assert_eq!(cluster.run("export malformed").ok(), "");
}

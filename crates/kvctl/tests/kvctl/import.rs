//! Import and export.

use std::fs;
use std::net::Shutdown;

use serde_json::json;

use crate::harness::{Cluster, Relay, Standby, finish, json_rows, spawn};

#[test]
fn two_rounds_of_export_and_import_give_the_same_bytes() {
    let cluster = Cluster::shared();
    let texts = [
        "",
        "null",
        "NULL",
        "\\N",
        "\"\"",
        "a\\\"b\\",
        "cr\rlf\ncrlf\r\n",
        "nul\0",
        " edge ",
        "🦀",
        "08123",
        "=1+1",
        "'=1+1",
        "-5",
        "\tx",
        "a,b;c",
    ];
    let ints = [i64::MIN, i64::MAX, (1 << 53) + 1];
    let floats = ["122.416294033786585", "-0.0", "5e-324", "1.7976931348623157e308"];
    let mut lines = String::from("{\"k\":\"nulls\"}\n");
    for (at, text) in texts.into_iter().enumerate() {
        let (text, bytes) = (json!(text), ["", "+/8A", "gA=="][at % 3]);
        let (int, float) = (ints[at % 3], floats[at % 4]);
        lines += &format!(
            "{{\"k\":{text},\"s\":{text},\"b\":\"{bytes}\",\"i\":{int},\"f\":{float},\"t\":true}}\n"
        );
    }
    let copy = |name: &str, flags: &str, file: &str| {
        let columns = "--key k:string --value s:string,b:bytes,i:int,f:float,t:bool";
        cluster.run(&format!("relation create {name} {columns}")).ok();
        cluster.feed(&format!("import {name} - {flags}"), file).ok();
        cluster.run(&format!("export {name}")).ok()
    };
    let original = copy("exact", "", &lines);
    for expected in ["\"s\":null", "\"s\":\"\"", "9007199254740993", "122.41629403378658,", "-0.0"]
    {
        assert!(original.contains(expected), "{expected} is not in {original}");
    }
    let guarded = cluster.run("export exact -o csv").ok();
    assert!(guarded.contains("\n'=1+1,'=1+1,") && guarded.contains("\n''=1+1,"), "{guarded}");
    assert_eq!(copy("exact_csv", "", &guarded), original);
    assert_eq!(
        copy("exact_raw", "--raw", &cluster.run("export exact_csv -o csv --raw").ok()),
        original
    );
    assert_eq!(copy("exact_json", "", &original), original);
}

#[test]
fn a_bad_row_stops_an_import_unless_it_can_be_set_aside() {
    let cluster = Cluster::shared();
    cluster.fill("flawed", 0, 0);
    let file = "k;v\n1;a\nx;\"b\nb\"\n3;c\n4.5;d";
    cluster.feed("import flawed - --dry-run", file).exits(2, &["line 3", "line 6", "2 bad rows"]);
    cluster.feed("import flawed -", "k,v\nx,a\n1,a\n").exits(2, &["nothing was imported"]);
    assert_eq!(cluster.run("export flawed").ok(), "");

    cluster
        .feed("import flawed -", file)
        .exits(7, &["line 3: column k", "imported 1 row, up to line 2"]);
    assert_eq!(cluster.run("export flawed -o csv").ok(), "k,v\n1,a\n");

    let folder = tempfile::tempdir().unwrap();
    let rejects = folder.path().join("rejects.csv");
    let path = rejects.display();
    cluster.feed(&format!("import flawed - --rejects `{path}`"), file).exits(0, &["2 bad rows"]);
    assert_eq!(cluster.run("export flawed -o csv").ok(), "k,v\n1,a\n3,c\n");
    cluster.run(&format!("import flawed `{path}` --rejects `{path}`")).exits(2, &["overwrite"]);
    assert_eq!(fs::read_to_string(&rejects).unwrap(), "k;v\nx;\"b\nb\"\n4.5;d\n");
}

#[test]
fn rows_that_were_set_aside_are_read_as_they_would_have_been() {
    let cluster = Cluster::shared();
    cluster.run("relation create mended --key k:int --value v:string,f:float").ok();
    let folder = tempfile::tempdir().unwrap();
    let rejects = folder.path().join("rejects.csv");
    let (import, path) = ("import mended --encoding windows-1251", rejects.display());
    let file = b"k\tv\tf\n1\ta\t9,5\nx\t\xc4\xe0\t1.234\n";
    cluster.feed(&format!("{import} --rejects `{path}`"), file).exits(0, &["--decimal comma"]);
    let mended = fs::read_to_string(&rejects).unwrap().replace('x', "2");
    cluster.feed(&format!("{import} --decimal comma"), mended).ok();
    assert_eq!(cluster.run("export mended -o csv").ok(), "k,v,f\n1,a,9.5\n2,Да,1234.0\n");
}

#[test]
fn an_import_that_made_its_relation_and_then_stopped_says_so() {
    let cluster = Cluster::shared();
    let (import, file) = ("import begun --create --key k:int", "k,v\n1,1\nx,1\n");
    cluster.feed(import, file).exits(7, &["without --create"]);
}

#[test]
fn a_file_without_a_good_row_makes_no_relation() {
    let (cluster, folder) = (Cluster::shared(), tempfile::tempdir().unwrap());
    let (import, file) = ("import unmade --create --key id", "id,name\n1,a,b\n2,c,d\n");
    cluster.feed(import, file).exits(2, &["line 2", "nothing was imported"]);
    let rejects = folder.path().join("rejects.csv");
    let setting_aside = format!("{import} --rejects `{}`", rejects.display());
    cluster.feed(&setting_aside, file).exits(0, &["2 bad rows", "no row was good"]);
    cluster.feed(import, "id,name\n").exits(0, &["created relation unmade"]);
}

#[test]
fn a_header_that_comes_again_neither_changes_the_types_nor_passes_in_silence() {
    let (cluster, joined) = (Cluster::shared(), "id,x\n1,2\n\u{feff}id,x\n3,4\n");
    let words = ["key: id:int", "line 3: it repeats the header"];
    cluster.feed("import joined --create --key id --dry-run", joined).exits(2, &words);
    let all_text = "import joined --create --key id:string --value x:string --dry-run";
    cluster.feed(all_text, joined).exits(0, &["line 3 has the names"]);
    let footer = "id,x\n1,2\n2,3\nTotal,5\n";
    cluster.feed("import joined --create --key id --dry-run", footer).exits(0, &["id is text"]);
}

#[test]
fn a_wrapped_heading_is_one_name_and_a_misspelt_key_is_pointed_out() {
    let (cluster, file) = (Cluster::shared(), "Sums\r\ncountry,\"Total \r\namount\"\r\nfr,2\r\n");
    cluster.feed("import wrapped --create --key country", file).ok();
    assert_eq!(cluster.run("export wrapped -o csv").ok(), "country,Total amount\nfr,2\n");
    let misspelt = cluster.feed("import other --create --key contry", "country,n\nfr,2\n");
    misspelt.exits(2, &["no column contry, but it has country"]);
}

#[test]
fn flags_that_the_guarantee_refuses_are_caught_before_anything_is_made() {
    let (cluster, file) = (Cluster::shared(), "k,v\n1,a\n");
    let create = "import unsuited --create --key k --guarantee";
    cluster.feed(&format!("{create} linearizable --ttl 1h"), file).exits(2, &["no --ttl"]);
    cluster.feed(&format!("{create} serializable --policy all"), file).exits(2, &["no --policy"]);
    cluster.feed(&format!("{create} linearizable"), file).ok();
    cluster.feed("import unsuited --dry-run --ttl 1h", file).exits(2, &["no --ttl"]);
}

#[test]
fn the_later_of_two_rows_wins_across_parallel_batches() {
    let cluster = Cluster::shared();
    cluster.fill("repeated", 0, 0);
    // Each round fills a batch, and the last is so small that it would overtake the others.
    let rounds = (0..4).flat_map(|round| (0..1000).map(move |k| format!("{k},round {round}\n")));
    let file = format!("k,v\n{}0,early\n0,last\n", rounds.collect::<String>());
    cluster.feed("import repeated -", file).exits(0, &["3002 rows had a duplicate key"]);
    let rows = cluster.run("export repeated -o csv").ok();
    assert!(rows.starts_with("k,v\n0,last\n"), "{}", &rows[..30]);
    assert_eq!(rows.matches("round 3").count(), 999);
}

#[test]
fn an_import_rides_out_the_loss_of_its_home() {
    let cluster = Cluster::shared();
    cluster.fill("moved", 0, 0);
    let (relay, rows) = (Relay::start(&cluster.endpoints[0], 200_000), json_rows(3000, 100));
    let (standby, next_home) = (Standby::reserve(), cluster.endpoints[1].clone());
    let child = spawn(&format!("{},{}", relay.endpoint, standby.endpoint), "import moved -");
    let cutter = std::thread::spawn(move || {
        let connection = relay.stall();
        standby.open(&next_home);
        connection.shutdown(Shutdown::Both).unwrap();
    });
    finish(child, &rows).ok();
    cutter.join().unwrap();
    assert!(cluster.run("export moved").ok() == rows);
}

#[test]
fn a_local_policy_follows_an_import_to_its_next_home() {
    let cluster = Cluster::own();
    cluster.fill("local", 0, 0);
    let (relay, rows) = (Relay::start(&cluster.endpoints[0], 200_000), json_rows(9000, 100));
    let standby = Standby::reserve();
    let endpoints = format!("{},{}", relay.endpoint, standby.endpoint);
    let child = spawn(&endpoints, "import local - --policy local_one");
    std::thread::scope(|scope| {
        let import = scope.spawn(|| finish(child, &rows));
        let connection = relay.stall();
        (1..=3).for_each(|node| drop(cluster.run(&format!("node disable eu/{node}")).ok()));
        standby.open(&cluster.endpoints[1]);
        connection.shutdown(Shutdown::Both).unwrap();
        import.join().unwrap().ok();
    });
}

#[test]
fn a_relation_is_made_from_a_header() {
    let cluster = Cluster::shared();
    let file =
        "Places\n\nName;ID;zip;area;capital\nBonn;2;53111;141,1;false\nZwickau;1;08056;102;FALSE\n";
    let types = ["key: id:int", "value: Name:string, zip:string, area:float, capital:bool"];
    cluster.feed("import places - --create --key id --dry-run", file).exits(0, &types);
    cluster.feed("import places -", file).exits(2, &["--create"]);
    cluster.feed("import places - --create --key id", file).exits(0, &types);
    assert_eq!(
        cluster.run("export places -o csv").ok(),
        "id,Name,zip,area,capital\n1,Zwickau,08056,102.0,false\n2,Bonn,53111,141.1,false\n"
    );
}

//! Writing, reading and deleting.

use std::io::Read;

use crate::harness::{Cluster, Relay, eventually, finish, json_rows, spawn};

const COLUMNS: &str = "--key region:string,id:int --value name:string,score:float";

#[test]
fn a_row_is_written_read_and_deleted() {
    let cluster = Cluster::shared();
    assert_eq!(cluster.run("write kv greeting hello").ok(), "");
    assert_eq!(cluster.run("read kv greeting").ok(), "key       value\ngreeting  hello\n");
    let elsewhere = format!("-o csv read kv greeting --endpoint {}", cluster.endpoints[2]);
    assert_eq!(cluster.run(&elsewhere).ok(), "key,value\ngreeting,hello\n");
    cluster.run("delete kv greeting").ok();
    cluster.run("delete kv greeting").ok();
    assert_eq!(cluster.run("read kv greeting").exits(1, &["greeting"]), "");
}

#[test]
fn negative_numbers_nulls_and_predicates_work_as_arguments() {
    let cluster = Cluster::shared();
    cluster.run(&format!("relation create signed {COLUMNS}")).ok();
    cluster.run("write signed eu -9223372036854775808 -1 -1.5e-7").ok();
    cluster.run("write signed eu -5 --null name -0.0 --policy Each-Quorum").ok();
    cluster.run("write signed us 1 `` --null score").ok();
    assert_eq!(
        cluster.run("read signed -o json").ok(),
        concat!(
            "{\"region\":\"eu\",\"id\":-9223372036854775808,\"name\":\"-1\",\"score\":-1.5e-7}\n",
            "{\"region\":\"eu\",\"id\":-5,\"name\":null,\"score\":-0.0}\n",
            "{\"region\":\"us\",\"id\":1,\"name\":\"\",\"score\":null}\n"
        )
    );
    let some = cluster.run("read signed --where `id >= -5` --limit 1 --page-size 1 -o csv");
    assert_eq!(some.ok(), "region,id,name,score\neu,-5,,-0.0\n");
    assert_eq!(cluster.run("read signed --where `id = 99` -o json").ok(), "");
}

#[test]
fn bad_usage_exits_2_names_the_cause_and_changes_nothing() {
    let cluster = Cluster::shared();
    cluster.run(&format!("relation create strict {COLUMNS}")).ok();
    let cases = [
        ("read strcit", "did you mean strict?"),
        ("read strict eu", "--where"),
        ("read strict --where `nmae = 'x'`", "did you mean name?"),
        ("read strict --where ``", "empty"),
        ("read strict --page-size 10001", "limit"),
        ("delete strict eu", "2 columns"),
        ("write strict eu 7 Ada", "4 arguments"),
        ("write strict eu 7.5 Ada 1", "column id"),
        ("write strict eu 7 Ada 1e400", "column score"),
        ("write strict eu Ada 1 --null id", "value column"),
        ("write strict eu 7 Ada 1 --policy most", "not a policy"),
        ("write strict eu 7 Ada 1 --policy local_one@mars", "mars"),
        ("write strict eu 7 Ada 1 --ttl 0s", "more than zero"),
        ("write strict eu 7 Ada 1 --ttl -5s", "positive"),
        ("write strict eu 7 Ada 1 --ttl 200years", "100 years"),
        ("write strict eu 7 Ada 1 --if-absent", "serializable"),
        ("write strict --file absent.jsonl", "no such file"),
        ("relation create strict --key a:int", "already exists"),
        ("relation create other --key a:int --replicas 0", "at least 1"),
        ("node disable eu", "eu/2"),
        ("status --endpoint nonsense", "HOST:PORT"),
    ];
    for (line, cause) in cases {
        assert_eq!(cluster.run(line).exits(2, &[cause]), "", "{line}");
    }
    assert_eq!(cluster.run("export strict").ok(), "");
}

#[test]
fn a_file_is_one_request() {
    let cluster = Cluster::shared();
    cluster.fill("bulk", 3, 0);
    let write = |lines: &str| cluster.feed("write bulk --file -", lines);
    write("{\"k\":7}\n{\"k\":\"x\"}\n").exits(2, &["stdin, line 2", "column k"]);
    write("{\"k\":7}\n{\"k\":7}\n").exits(2, &["twice"]);
    write(&json_rows(10_001, 1)).exits(2, &["10000", "kvctl import"]);
    write("{\"k\":0,\"$delete\":true}\n{\"k\":3,\"v\":\"new\"}\n").ok();
    cluster.feed("delete bulk --file -", "{\"k\":1,\"v\":\"whatever\"}").ok();
    let keys = "k\n3\n2\n3\n";
    assert_eq!(cluster.feed("read bulk --file - -o csv", keys).ok(), "k,v\n2,\"\"\n3,new\n");
    let found =
        cluster.feed("read bulk --file - -o csv", "k\n0\n1\n3\n7\n").exits(1, &["3 of the 4"]);
    assert_eq!(found, "k,v\n3,new\n");
    assert_eq!(cluster.feed("read bulk --file - -o json", "").ok(), "");
}

#[test]
fn a_row_with_a_ttl_goes_away() {
    let cluster = Cluster::shared();
    cluster.run("write kv lasting x --ttl 1h").ok();
    cluster.run("write kv fleeting x --ttl 50ms").ok();
    eventually(|| cluster.run("read kv fleeting").code == Some(1));
    cluster.run("read kv lasting").ok();
}

#[test]
fn a_trace_goes_to_stderr() {
    let cluster = Cluster::shared();
    cluster.run("write kv traced x --policy all --trace").exits(0, &["asia/", "met", "tally"]);
    let read = cluster.run("read kv traced --policy quorum(2/3) --trace -o json");
    assert_eq!(read.exits(0, &["quorum(2/3) needs 3"]), "{\"key\":\"traced\",\"value\":\"x\"}\n");
}

#[test]
fn a_table_passes_no_control_character() {
    let cluster = Cluster::shared();
    cluster.run("write kv steering `\u{1b}[2J\r\n\u{9b}\u{202e}`").ok();
    for line in ["read kv steering", "locate kv steering"] {
        let table = cluster.run(line).ok();
        assert!(
            table.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)),
            "{table:?}"
        );
    }
}

#[test]
fn a_closed_pipe_ends_a_read_quietly_and_a_lost_home_loudly() {
    let cluster = Cluster::shared();
    cluster.fill("long", 300, 2000);
    for line in ["read long", "export long"] {
        let mut child = cluster.spawn(line);
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let ran = finish(child, "");
        assert_eq!((ran.code, &*ran.stderr), (Some(0), ""));
    }
    for (line, code) in [("read long --page-size 10", 3), ("export long --page-size 10", 7)] {
        let relay = Relay::start(&cluster.endpoints[0], 300_000);
        let child = spawn(&relay.endpoint, line);
        let cutter = std::thread::spawn(move || relay.cut_at_the_stall());
        finish(child, "").exits(code, &["incomplete"]);
        cutter.join().unwrap();
    }
}

#[test]
fn a_write_whose_answer_is_lost_exits_4() {
    let cluster = Cluster::shared();
    let relay = Relay::start(&cluster.endpoints[0], 20_000);
    let child = spawn(&relay.endpoint, &format!("write kv doubt {}", "x".repeat(50_000)));
    relay.cut_at_the_stall();
    finish(child, "").exits(4, &["error: write outcome unknown: "]);
}

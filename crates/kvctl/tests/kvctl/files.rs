//! Files as people have them: what an import says of each, and that the flag it offers works.

use std::fs;
use std::io::Write;

use crate::harness::{Cluster, json_rows};

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn csv(cluster: &Cluster, relation: &str) -> String {
    cluster.run(&format!("export {relation} -o csv")).ok()
}

#[test]
fn versions_become_floats_with_a_warning_unless_they_are_declared_text() {
    let (cluster, file) = (Cluster::shared(), "tool,release\ngo,1.20\nlua,1.2\n");
    let words = ["warning", "\"1.20\"", "\"1.2\"", "--value release:string"];
    cluster.feed("import releases --create --key tool", file).exits(0, &words);
    assert_eq!(csv(&cluster, "releases"), "tool,release\ngo,1.2\nlua,1.2\n");
    cluster.feed("import spelt --create --key tool --value release:string", file).ok();
    assert_eq!(csv(&cluster, "spelt"), file);
}

#[test]
fn ids_that_were_saved_as_floats_can_be_an_int_key() {
    let (cluster, file) = (Cluster::shared(), "shop,id\na,20.0\na,3.0\n");
    cluster.feed("import text_ids --create --key shop,id", file).exits(0, &["--key shop,id:int"]);
    assert_eq!(csv(&cluster, "text_ids"), "shop,id\na,20.0\na,3.0\n");
    cluster.feed("import int_ids --create --key shop,id:int", file).ok();
    assert_eq!(csv(&cluster, "int_ids"), "shop,id\na,3\na,20\n");
}

#[test]
fn thousands_are_numbers_with_the_decimal_flag() {
    let (cluster, file) = (Cluster::shared(), "k,sold\n1,\"2,500\"\n2,9\n");
    let import = "import sales --create --key k";
    cluster
        .feed(&format!("{import} --dry-run"), file)
        .exits(0, &["sold:string", "--decimal point"]);
    cluster.feed(&format!("{import} --decimal point"), file).exits(0, &["sold:int"]);
    assert_eq!(csv(&cluster, "sales"), "k,sold\n1,2500\n2,9\n");
}

#[test]
fn postgres_booleans_and_nulls_are_read() {
    let (cluster, file) = (Cluster::shared(), "k,paid,items\n1,f,\\N\n2,t,4\n3,\\N,5\n");
    let import = "import dumped --create --key k --value paid:bool,items:int";
    cluster.feed(import, file).exits(2, &["line 2", "--null-word '\\N'"]);
    cluster.feed(&format!("{import} --null-word \\N"), file).ok();
    assert_eq!(csv(&cluster, "dumped"), "k,paid,items\n1,false,\n2,true,4\n3,,5\n");
    cluster.feed("write dumped --file - --null-word -999", "k,paid,items\n2,F,-999\n").ok();
    assert!(csv(&cluster, "dumped").contains("\n2,false,\n"));
}

#[test]
fn ragged_rows_that_were_set_aside_fit_the_relation() {
    let (cluster, file) = (Cluster::shared(), "k,size,note\n1,4,a\n2,4.5\n3,6,c,\n");
    let import = "import uneven --create --key k --rejects -";
    let rejects = cluster.feed(import, file).exits(0, &["size:float", "2 bad rows", "--ragged"]);
    cluster.feed("import uneven --ragged", rejects).exits(0, &["1 short row"]);
    assert_eq!(csv(&cluster, "uneven"), "k,size,note\n1,4.0,a\n2,4.5,\n3,6.0,c\n");
}

#[test]
fn nested_and_mixed_json_comes_back_as_it_was() {
    let cluster = Cluster::shared();
    let file =
        "{\"k\":1,\"code\":7,\"more\":{\"a\":[1.10]}}\n{\"k\":2,\"code\":\"07\",\"more\":[]}\n";
    cluster.feed("import documents --create --key k", file).exits(0, &["code:json, more:json"]);
    assert_eq!(cluster.run("export documents").ok(), file);
}

#[test]
fn a_json_key_of_two_types_makes_no_relation_unless_rows_may_be_set_aside() {
    let (cluster, file) = (Cluster::shared(), "{\"k\":\"a\"}\n{\"k\":2}\n");
    let import = "import two_types --create --key k";
    cluster.feed(import, file).exits(2, &["a number on line 2", "--rejects"]);
    assert_eq!(cluster.feed(&format!("{import} --rejects -"), file).ok(), "{\"k\":2}\n");
    assert_eq!(csv(&cluster, "two_types"), "k\na\n");
}

#[test]
fn an_array_leaves_its_indentation_behind_and_its_bad_rows_as_json_lines() {
    let cluster = Cluster::shared();
    let file = "[\n {\n  \"k\": 1,\n  \"v\": [\n   \"a b\"\n  ]\n },\n {\n  \"v\": []\n }\n]\n";
    let ran = cluster.feed("import listed --create --key k --rejects -", gzip(file));
    assert_eq!(ran.exits(0, &["line 8: element 2"]), "{\"v\":[]}\n");
    assert_eq!(csv(&cluster, "listed"), "k,v\n1,\"[\"\"a b\"\"]\"\n");
}

#[test]
fn compression_is_found_by_content_in_a_file_or_a_pipe() {
    let (cluster, folder) = (Cluster::shared(), tempfile::tempdir().unwrap());
    let (rows, path) = (json_rows(300, 1000), folder.path().join("rows.csv"));
    let zstd = zstd::encode_all(rows.as_bytes(), 1).unwrap();
    for (name, bytes) in [("gzipped", gzip(&rows)), ("zstd", zstd)] {
        fs::write(&path, &bytes).unwrap();
        cluster.run(&format!("import {name} `{}` --create --key k", path.display())).ok();
        assert!(cluster.run(&format!("export {name}")).ok() == rows);
        cluster.fill(&format!("{name}_piped"), 0, 0);
        cluster.feed(&format!("import {name}_piped"), bytes).ok();
        assert!(cluster.run(&format!("export {name}_piped")).ok() == rows);
    }
}

#[test]
fn a_damaged_file_writes_nothing_and_a_cut_pipe_says_how_far_it_got() {
    let (cluster, folder) = (Cluster::shared(), tempfile::tempdir().unwrap());
    cluster.fill("damaged", 0, 0);
    let (rows, path) = (json_rows(600, 1000), folder.path().join("rows.gz"));
    let (sound, import) = (gzip(&rows), format!("import damaged `{}`", path.display()));
    let (mut altered, cut) = (sound.clone(), &sound[..sound.len() - 5000]);
    altered[500] ^= 0x20;
    for (bytes, word) in [(&*altered, "corrupt"), (cut, "truncated")] {
        fs::write(&path, bytes).unwrap();
        cluster.run(&import).exits(2, &[word]);
    }
    assert_eq!(cluster.run("export damaged").ok(), "");

    cluster.feed("import damaged --rejects -", cut).exits(7, &["truncated", "up to line"]);
    let imported = cluster.run("export damaged").ok();
    assert!(!imported.is_empty() && rows.starts_with(&imported));
}

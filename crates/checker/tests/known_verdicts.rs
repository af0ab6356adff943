//! Histories whose verdicts were settled elsewhere. They are kept outside the repository.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use quorate_checker::{History, Limits, check};

#[test]
fn every_known_verdict_is_reproduced() {
    let named = std::env::var_os("QUORATE_HISTORIES").map(PathBuf::from);
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/histories");
    let Some(folder) = named.or(beside.is_dir().then_some(beside)) else {
        println!("skipped: set QUORATE_HISTORIES to a folder of histories with a verdicts.tsv");
        return;
    };
    let table = fs::read_to_string(folder.join("verdicts.tsv")).unwrap();
    let rows: Vec<Vec<_>> = table.lines().skip(1).map(|row| row.split('\t').collect()).collect();
    assert!(!rows.is_empty());
    let limits = Limits { time: Duration::from_secs(30), ..Limits::default() };
    for row in rows {
        let [file, model, expected] = row[..] else { panic!("a malformed row: {row:?}") };
        let history = History::read_from(File::open(folder.join(file)).unwrap()).unwrap();
        let report = check(&history, model.parse().unwrap(), limits);
        println!("{file}: {report}\n");
        assert_eq!(report.verdict.name(), expected, "{file} under {model}");
    }
}

//! What is streamed to stdout, by any of its names, has nothing mixed in.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};

use tempfile::TempDir;

use crate::consistency::verify;
use crate::harness::{Cluster, command, finish};

fn names(folder: &TempDir) -> [String; 5] {
    let link = folder.path().join("link");
    symlink("/dev/stdout", &link).unwrap();
    let link = format!("`{}`", link.display());
    ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", &link].map(String::from)
}

#[test]
fn a_backup_is_alone_on_stdout() {
    let (cluster, folder) = (Cluster::shared(), TempDir::new().unwrap());
    cluster.fill("streamed", 3, 5);
    for name in names(&folder) {
        let line = format!("backup {name} --relation streamed -o json");
        let piped = cluster.spawn(&line).wait_with_output().unwrap().stdout;
        cluster.feed("restore - --dry-run", &piped).ok();

        let path = folder.path().join("redirected");
        let mut redirected = command(&cluster.endpoints[0], &line);
        redirected.stdout(File::create(&path).unwrap());
        finish(redirected.spawn().unwrap(), "").exits(0, &["backed up 3 rows"]);
        assert_eq!(fs::read(&path).unwrap(), piped);
        assert!(name == "-" || path.metadata().unwrap().permissions().mode() & 0o77 == 0);
    }
}

#[test]
fn rejected_rows_are_alone_on_stdout() {
    let (cluster, folder) = (Cluster::shared(), TempDir::new().unwrap());
    cluster.fill("sifted", 0, 0);
    for name in names(&folder) {
        let ran =
            cluster.feed(&format!("import sifted --rejects {name} -o json"), "k,v\n1,a\nx,b\n");
        assert_eq!(ran.exits(0, &["imported 1 row"]), "k,v\nx,b\n");
    }
}

#[test]
fn a_history_or_a_timeline_is_alone_on_stdout() {
    let (cluster, folder) = (Cluster::own(), TempDir::new().unwrap());
    let flags = "--guarantee linearizable --duration 300ms --history /dev/stdout";
    let history = verify(&cluster, flags).exits(0, &["per-key holds"]);
    for name in names(&folder) {
        let ran = cluster.feed(&format!("check - --model per-key --html {name}"), &history);
        let page = ran.exits(0, &["per-key holds"]);
        assert!(page.starts_with('<') && page.trim_end().ends_with('>'), "{page:.100}");
    }
    cluster.run("verify --history - --html /dev/fd/1").exits(2, &["both go to stdout"]);
}

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;
use quorate_model::KeyRange;
use quorate_storage::engine::FjallDisk;
use quorate_storage::{Disk, StoreError, View};

use crate::{on_each_disk, wait_until};

fn put(key: &str, value: &str) -> (Bytes, Option<Bytes>) {
    (key.to_owned().into(), Some(value.to_owned().into()))
}

fn keys(view: &dyn View, prefix: &str) -> Vec<Bytes> {
    view.range(&KeyRange::prefixed(prefix.as_bytes())).map(|pair| pair.unwrap().0).collect()
}

#[test]
fn commits_are_ordered_counted_and_kept_and_a_view_stands_still() {
    on_each_disk(|disk| {
        let engine = disk().open().unwrap().engine;
        engine.commit(vec![put("k2", "b"), put("k1", "a"), put("l", "")]).unwrap();
        let early = engine.view();
        engine.commit(vec![("k1".into(), None), put("k2", "c"), put("k3", "d")]).unwrap();
        assert_eq!(keys(&*early, "k"), ["k1", "k2"]);
        assert_eq!(early.get(b"k2").unwrap().unwrap(), "b");
        assert_eq!(early.range(&KeyRange { start: "z".into(), end: Some("a".into()) }).count(), 0);
        drop((early, engine));

        let opened = disk().open().unwrap();
        assert_eq!((opened.engine.commits(), opened.lost_data), (2, false));
        assert_eq!(keys(&*opened.engine.view(), "k"), ["k2", "k3"]);
        drop(opened);

        disk().set_aside().unwrap();
        assert!(keys(&*disk().open().unwrap().engine.view(), "k").is_empty());
    });
}

fn filled(directory: &Path) -> (FjallDisk, fs::File, u64) {
    let disk = FjallDisk::new(directory.into(), 16 << 20);
    let engine = disk.open().unwrap().engine;
    (0..20).for_each(|n| engine.commit(vec![put(&format!("k{n}"), "value")]).unwrap());
    drop(engine);
    let path = directory.join("db/0.jnl");
    let used = fs::read(&path).unwrap().iter().take(1 << 16).rposition(|&byte| byte != 0).unwrap()
        as u64
        + 1;
    (disk, fs::File::options().read(true).write(true).open(path).unwrap(), used)
}

#[test]
fn a_torn_tail_and_an_interrupted_creation_lose_nothing() {
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir_all(directory.path().join("db.new/keyspaces")).unwrap();
    let (disk, journal, used) = filled(directory.path());
    let mut half_a_batch = [0; 30];
    journal.read_exact_at(&mut half_a_batch, 0).unwrap();
    journal.write_all_at(&half_a_batch, used).unwrap();
    let opened = disk.open().unwrap();
    assert!(!opened.lost_data);
    assert_eq!(keys(&*opened.engine.view(), "k").len(), 20);
}

#[test]
fn a_changed_byte_in_the_journal_never_goes_unnoticed() {
    for offset in (0..130).step_by(13) {
        let directory = tempfile::tempdir().unwrap();
        let (disk, journal, used) = filled(directory.path());
        let mut byte = [0];
        journal.read_exact_at(&mut byte, used / 2 + offset).unwrap();
        journal.write_all_at(&[!byte[0]], used / 2 + offset).unwrap();
        match disk.open() {
            Ok(opened) => assert!(
                opened.lost_data || keys(&*opened.engine.view(), "k").len() == 20,
                "at {offset}"
            ),
            Err(error) => assert!(matches!(error, StoreError::Damaged(_)), "at {offset}: {error}"),
        }
    }
}

#[test]
fn a_power_cut_that_keeps_only_some_pages_of_the_last_batch_loses_nothing_synced() {
    for lost_page in 0..4 {
        let directory = tempfile::tempdir().unwrap();
        let (disk, journal, used) = filled(directory.path());
        let witness = directory.path().join("witness");
        let before = fs::read(&witness).unwrap();
        let batch = (0..4).map(|n| put(&format!("late{n}"), &"x".repeat(4000)));
        disk.open().unwrap().engine.commit(batch.collect()).unwrap();
        fs::write(&witness, before).unwrap();
        journal.write_all_at(&[0; 512], used + lost_page * 4096).unwrap();

        let opened = disk.open().unwrap();
        assert_eq!((opened.engine.commits(), opened.lost_data), (20, false));
        opened.engine.commit(vec![put("k20", "value")]).unwrap();
        drop(opened);
        assert_eq!(keys(&*disk.open().unwrap().engine.view(), "").len(), 21 + 1, "with the count");
    }
}

#[test]
fn a_changed_sequence_number_never_brings_an_older_value_back() {
    let directory = tempfile::tempdir().unwrap();
    let (disk, journal, used) = filled(directory.path());
    let engine = disk.open().unwrap().engine;
    engine.commit(vec![put("k9", "newer")]).unwrap();
    engine.commit(vec![put("other", "value")]).unwrap();
    drop(engine);
    // No checksum covers it. It follows a tag and a count.
    journal.write_all_at(&[1], used + 5).unwrap();
    assert!(matches!(disk.open(), Err(StoreError::Damaged(_))));
}

#[test]
fn reclaiming_removes_the_files_of_what_was_removed() {
    fn size(path: &Path) -> u64 {
        match fs::read_dir(path) {
            Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
            Err(_) => path.metadata().map_or(0, |file| file.len()),
        }
    }
    let directory = tempfile::tempdir().unwrap();
    let tables = || size(&directory.path().join("db/keyspaces"));
    let engine = FjallDisk::new(directory.path().into(), 2 << 20).open().unwrap().engine;
    let mut random = fastrand::Rng::with_seed(1);
    let key = |n: u32| Bytes::from(format!("k{n}"));
    for n in 0..40 {
        let mut value = vec![0; 100_000];
        random.fill(&mut value);
        engine.commit(vec![(key(n), Some(value.into()))]).unwrap();
    }
    wait_until(|| tables() > 3_000_000);
    engine.commit((0..40).map(|n| (key(n), None)).collect()).unwrap();
    engine.reclaim();
    wait_until(|| tables() < 200_000);

    drop(engine);
    for commits in 41..44 {
        let opened = FjallDisk::new(directory.path().into(), 2 << 20).open().unwrap();
        assert_eq!((opened.engine.commits(), opened.lost_data), (commits, false));
        opened.engine.commit(vec![put("k", "value")]).unwrap();
        opened.engine.reclaim();
    }
}

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use quorate_model::{KeyRange, Order};
use quorate_storage::engine::FileDisk;
use quorate_storage::{Batch, Disk, Engine, Packed, StoreError, View};

use crate::{on_each_disk, wait_until};

fn put(key: &str, value: &str) -> (Bytes, Option<Bytes>) {
    (key.to_owned().into(), Some(value.to_owned().into()))
}

fn commit(engine: &dyn Engine, batch: Batch) {
    engine.commit(batch.into()).unwrap();
}

fn keys(view: &dyn View, prefix: &str) -> Vec<Bytes> {
    view.range(&KeyRange::prefixed(prefix.as_bytes())).map(|pair| pair.unwrap().0).collect()
}

#[test]
fn commits_are_ordered_counted_and_kept_and_a_view_stands_still() {
    on_each_disk(|disk| {
        let engine = disk().open().unwrap().engine;
        commit(&*engine, vec![put("k2", "b"), put("k1", "a"), put("l", "")]);
        let early = engine.view();
        commit(&*engine, vec![("k1".into(), None), put("k2", "c"), put("k3", "d")]);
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

fn filled(directory: &Path) -> (FileDisk, fs::File, u64) {
    let disk = FileDisk::new(directory.into(), 16 << 20);
    let engine = disk.open().unwrap().engine;
    (0..20).for_each(|n| commit(&*engine, vec![put(&format!("k{n}"), "value")]));
    drop(engine);
    let path = directory.join("db/1.jnl");
    let used = fs::read(&path).unwrap().iter().take(1 << 16).rposition(|&byte| byte != 0).unwrap()
        as u64
        + 1;
    (disk, fs::File::options().read(true).write(true).open(path).unwrap(), used)
}

#[test]
fn a_torn_tail_and_an_interrupted_creation_lose_nothing() {
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir_all(directory.path().join("db.new/tree")).unwrap();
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
        commit(&*disk.open().unwrap().engine, batch.collect());
        fs::write(&witness, before).unwrap();
        journal.write_all_at(&[0; 512], used + lost_page * 4096).unwrap();

        let opened = disk.open().unwrap();
        assert_eq!((opened.engine.commits(), opened.lost_data), (20, false));
        commit(&*opened.engine, vec![put("k20", "value")]);
        drop(opened);
        assert_eq!(keys(&*disk.open().unwrap().engine.view(), "").len(), 21);
    }
}

#[test]
fn a_changed_byte_before_a_whole_commit_is_damage_even_without_the_witness() {
    let directory = tempfile::tempdir().unwrap();
    let (disk, journal, used) = filled(directory.path());
    let engine = disk.open().unwrap().engine;
    commit(&*engine, vec![put("k9", "newer")]);
    commit(&*engine, vec![put("other", "value")]);
    drop(engine);
    fs::remove_file(directory.path().join("witness")).unwrap();
    journal.write_all_at(b"?", used + 32).unwrap();
    assert!(matches!(disk.open(), Err(StoreError::Damaged(_))));
}

#[test]
fn views_agree_with_a_plain_map_across_flushes_compactions_and_openings() {
    let directory = tempfile::tempdir().unwrap();
    let disk = FileDisk::new(directory.path().into(), 64 << 10);
    let (mut random, mut expected) = (fastrand::Rng::with_seed(2), BTreeMap::new());
    let key = |n: usize| Bytes::from(format!("{}{n}", "k".repeat(1 + n % 50)));
    let mut appended = 20;
    for _ in 0..4 {
        let (engine, mut views) = (disk.open().unwrap().engine, Vec::new());
        for round in 0..100 {
            let change = |_| {
                let repeats = if random.u8(..6) == 0 { 60 } else { random.usize(..4) };
                let value = Bytes::from(random.u64(..).to_string().repeat(repeats));
                // Some come in order, and some of those late.
                appended += 1;
                let key = match random.u8(..3) {
                    0 => Bytes::from(format!("z{:06}", appended - random.usize(..20))),
                    _ => key(random.usize(..600)),
                };
                (key, (random.u8(..4) > 0).then_some(value))
            };
            let batch: Batch = (0..round % 40).map(change).collect();
            expected.extend(batch.clone());
            commit(&*engine, batch);
            if round % 20 == 0 {
                views.push((engine.view(), expected.clone()));
            }
            if round == 50 {
                engine.reclaim();
            }
        }
        for (view, expected) in views {
            let keys: Vec<_> = (0..600).map(key).chain(expected.keys().cloned()).collect();
            assert_eq!(view.get_each(&keys).count(), keys.len());
            for (key, found) in keys.iter().zip(view.get_each(&keys)) {
                assert_eq!(found.unwrap(), expected.get(key).cloned().flatten());
                assert_eq!(view.get(key).unwrap(), expected.get(key).cloned().flatten());
            }
            let part = KeyRange { start: key(random.usize(..10)), end: Some(key(40)) };
            for range in [KeyRange::default(), part] {
                let inside = expected.iter().filter(|(key, _)| range.contains(key));
                let live = inside.filter_map(|(key, value)| Some((key.clone(), value.clone()?)));
                assert!(view.range(&range).map(Result::unwrap).eq(live.clone()));
                assert!(view.scan(&range, Order::Descending).map(Result::unwrap).eq(live.rev()));
            }
        }
    }
}

#[test]
fn a_flush_that_a_crash_cut_short_loses_nothing_and_a_missing_journal_is_noticed() {
    let directory = tempfile::tempdir().unwrap();
    let (db, early) = (directory.path().join("db"), directory.path().join("early"));
    let (disk, ..) = filled(directory.path());
    fs::create_dir_all(early.join("tree")).unwrap();
    for file in ["1.jnl", "tree/current", "tree/v0"] {
        fs::copy(db.join(file), early.join(file)).unwrap();
    }
    let engine = disk.open().unwrap().engine;
    engine.reclaim();
    wait_until(|| !db.join("1.jnl").exists());
    commit(&*engine, vec![put("k20", "value")]);
    drop(engine);
    let count = || disk.open().map(|opened| keys(&*opened.engine.view(), "k").len());

    // The table was made, and its journal not yet removed.
    fs::copy(early.join("1.jnl"), db.join("1.jnl")).unwrap();
    assert_eq!((count(), db.join("1.jnl").exists()), (Ok(21), false));

    // The table was not made.
    fs::remove_dir_all(db.join("tree")).unwrap();
    fs::rename(early.join("tree"), db.join("tree")).unwrap();
    assert!(matches!(count(), Err(StoreError::Damaged(_))));
    fs::copy(early.join("1.jnl"), db.join("1.jnl")).unwrap();
    assert_eq!(count(), Ok(21));

    fs::remove_file(db.join("21.jnl")).unwrap();
    assert!(disk.open().unwrap().lost_data);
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
    let used = || size(directory.path());
    let engine = FileDisk::new(directory.path().into(), 2 << 20).open().unwrap().engine;
    let mut random = fastrand::Rng::with_seed(1);
    let key = |n: u32| Bytes::from(format!("k{n}"));
    for n in 0..40 {
        let mut value = vec![0; 100_000];
        random.fill(&mut value);
        commit(&*engine, vec![(key(n), Some(value.into()))]);
    }
    wait_until(|| used() > 3_000_000);
    commit(&*engine, (0..40).map(|n| (key(n), None)).collect());
    engine.reclaim();
    wait_until(|| used() < 200_000);

    drop(engine);
    for commits in 41..44 {
        let opened = FileDisk::new(directory.path().into(), 2 << 20).open().unwrap();
        assert_eq!((opened.engine.commits(), opened.lost_data), (commits, false));
        commit(&*opened.engine, vec![put("k", "value")]);
        opened.engine.reclaim();
    }
}

/// Loads rows into a store with small buffers, and gives how often a row has been written to a table.
fn writes_per_row(rows: impl Iterator<Item = (String, usize)>) -> f64 {
    let directory = tempfile::tempdir().unwrap();
    let engine = FileDisk::new(directory.path().into(), 1 << 20).open().unwrap().engine;
    let (mut random, mut tables, mut batch, mut all) =
        (fastrand::Rng::with_seed(1), BTreeMap::new(), Vec::new(), Vec::new());
    let (mut row_bytes, mut batch_bytes) = (0, 0);
    for (key, length) in rows {
        let mut value = vec![0; length];
        random.fill(&mut value);
        (row_bytes, batch_bytes) = (row_bytes + key.len() + length, batch_bytes + length);
        all.push(Bytes::from(key));
        batch.push((all[all.len() - 1].clone(), Some(value.into())));
        if batch_bytes > 20_000 {
            // A store's own books lie on either side of the rows.
            batch.extend([put("a", "books"), put("z", "books")]);
            commit(&*engine, std::mem::take(&mut batch));
            batch_bytes = 0;
            // A table that comes and goes between two looks is missed, which only flatters.
            for file in fs::read_dir(directory.path().join("db/tree/tables")).unwrap().flatten() {
                tables.extend(file.metadata().map(|own| (file.file_name(), own.len())));
            }
        }
    }
    commit(&*engine, batch);
    assert!(engine.view().get_each(&all).all(|found| found.unwrap().is_some()));
    tables.values().sum::<u64>() as f64 / row_bytes as f64
}

#[test]
fn rows_that_come_nearly_in_order_are_written_to_tables_about_once() {
    let late = |n: u32| if n.is_multiple_of(50) { n.saturating_sub(99) } else { n };
    let rows = (0..20_000).map(|n| (format!("shard{}/{:06}/{}", n % 2, late(n), n % 50), 400));
    let writes = writes_per_row(rows);
    assert!(writes < 1.6, "{writes}");
}

#[test]
fn large_values_are_written_to_tables_about_once_in_whatever_order_they_come() {
    let rows = (0..800_u32).map(|n| (format!("k{}", n.wrapping_mul(0x9e37_79b9)), 10_000));
    let writes = writes_per_row(rows);
    assert!(writes < 1.3, "{writes}");
}

#[test]
fn every_key_of_a_large_buffer_is_found() {
    on_each_disk(|disk| {
        let (engine, key) = (disk().open().unwrap().engine, |n: u32| format!("k{n}"));
        commit(&*engine, (0..10_000).map(|n| put(&key(n), "value")).collect());
        let view = engine.view();
        let found = (0..20_000).filter(|&n| view.get(key(n).as_bytes()).unwrap().is_some());
        assert!(found.eq(0..10_000));
    });
}

#[test]
fn a_store_opens_once_at_a_time_and_again_at_once_while_children_are_started() {
    let directory = tempfile::tempdir().unwrap();
    let disk = FileDisk::new(directory.path().into(), 1 << 20);
    let opened = disk.open().unwrap();
    assert!(matches!(disk.open(), Err(StoreError::Failed(_))));
    drop(opened);
    let children = std::thread::spawn(|| (0..100).all(|_| Command::new("true").status().is_ok()));
    while !children.is_finished() {
        disk.open().unwrap();
    }
    assert!(children.join().unwrap());
}

#[test]
fn a_removed_range_stays_removed_and_may_be_written_again() {
    on_each_disk(|disk| {
        let mut engine = disk().open().unwrap().engine;
        commit(&*engine, vec![put("a", "1"), put("k1", "1"), put("k2", "1"), put("l", "1")]);
        engine.reclaim();
        let before = engine.view();
        commit(
            &*engine,
            vec![put("k3", "1"), Packed::range_removal(b"k", "l".into()), put("k2", "2")],
        );
        assert_eq!(keys(&*before, ""), ["a", "k1", "k2", "l"]);
        drop(before);
        for _ in 0..3 {
            assert_eq!(keys(&*engine.view(), ""), ["a", "k2", "l"]);
            assert_eq!(engine.view().get(b"k1").unwrap(), None);
            engine.reclaim();
            drop(engine);
            engine = disk().open().unwrap().engine;
        }
    });
}

#[test]
fn a_noted_loss_is_told_at_every_opening_until_the_next_commit() {
    on_each_disk(|disk| {
        disk().open().unwrap().engine.note_loss();
        assert!(disk().open().unwrap().lost_data);
        let opened = disk().open().unwrap();
        assert!(opened.lost_data);
        commit(&*opened.engine, vec![put("k", "v")]);
        drop(opened);
        assert!(!disk().open().unwrap().lost_data);
    });
}

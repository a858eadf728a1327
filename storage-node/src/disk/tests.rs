use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use bytes::Bytes;
use epochring_runtime::append_log::HEAD_BYTES;
use tempfile::{TempDir, tempdir};

use super::*;
use crate::record::{Body, Cutoff, NEVER, RecordCopy, Stamp};

const NOW: u32 = 1000;

fn record(key: &str, version: u64, data: &[u8]) -> Record {
    let body = Body { meta: "text/plain".into(), data: data.to_vec().into() };
    let stamp = Stamp { version, expires: NEVER, kept_until: NEVER };
    Record { key: key.to_owned().into(), stamp, body }
}

async fn write(disk: &Disk, records: impl IntoIterator<Item = Record>) -> Superseded {
    disk.write(records.into_iter().map(|r| (Purpose::Fresh, r)).collect(), NOW).await.unwrap()
}

/// The value as text, or what is wrong with it.
fn read(disk: &Disk, key: &'static str) -> String {
    match disk.get(&key.into(), |_| true).unwrap() {
        Some(RecordCopy { body: Some(body), .. }) => String::from_utf8_lossy(&body.data).into(),
        Some(_) => "damaged".into(),
        None => "missing".into(),
    }
}

fn first_segment(dir: &Path) -> PathBuf {
    dir.join("segments/0000000001.seg")
}

fn flip_byte_in(path: &Path, needle: &[u8]) {
    let mut bytes = fs::read(path).unwrap();
    let at = bytes.windows(needle.len()).position(|window| window == needle).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

fn cut(path: &Path, count: usize) {
    let bytes = fs::read(path).unwrap();
    fs::write(path, &bytes[..bytes.len() - count]).unwrap();
}

fn open(dir: &Path) -> Disk {
    let disk = Disk::open(dir, 1 << 20).unwrap();
    disk.acknowledge_losses(disk.losses()).unwrap();
    disk
}

/// Leaves the folder as a clean stop does, or else as a crash does: with no key table.
async fn write_abc(is_clean: bool) -> TempDir {
    let dir = tempdir().unwrap();
    let disk = open(dir.path());
    for key in ["a", "b", "c"] {
        write(&disk, [record(&format!("key-{key}"), 1, format!("value-{key}").as_bytes())]).await;
    }
    disk.shut().await.unwrap();
    if !is_clean {
        fs::remove_dir_all(dir.path().join("index")).unwrap();
    }
    dir
}

fn read_abc(disk: &Disk) -> [String; 3] {
    ["key-a", "key-b", "key-c"].map(|key| read(disk, key))
}

#[tokio::test]
async fn it_agrees_with_a_map_across_segments_write_classes_restarts_and_lost_indexes() {
    let (dir, mut rng) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let mut model = BTreeMap::<Bytes, Record>::new();
    let random_key = |rng: &mut fastrand::Rng| format!("{}\0{}", rng.u8(..3), rng.u32(..3000));
    for round in 0..4 {
        let disk = open(dir.path());
        disk.set_segment_bytes(100_000);
        for _ in 0..5 {
            let mut batch = Vec::new();
            for _ in 0..400 {
                let data =
                    vec![rng.u8(..); if rng.u8(..) == 0 { 140_000 } else { rng.usize(..20) }];
                let mut record = record(&random_key(&mut rng), rng.u64(..), &data);
                record.stamp.expires = [NOW + 10, NOW + 1000, NEVER][rng.usize(..3)];
                record.stamp.kept_until = record.stamp.expires;
                batch.push(record.clone());
                let old = model.get(&record.key).map(|old| old.stamp);
                if old.is_none_or(|old| old.version < record.stamp.version) {
                    let kept_until = record.stamp.kept_until;
                    record.stamp.kept_until = old.map_or(0, |old| old.kept_until).max(kept_until);
                    model.insert(record.key.clone(), record);
                }
            }
            write(&disk, batch).await;
        }
        for _ in 0..300 {
            let key = Bytes::from(random_key(&mut rng));
            let found = disk.get(&key, |_| true).unwrap().map(|copy| copy.into_record().unwrap());
            assert_eq!(found.as_ref(), model.get(&key));

            let (range, limit) = (key.to_vec()..random_key(&mut rng).into(), rng.usize(1..300));
            let cutoff = Cutoff { now: NOW + rng.u32(..1500), low_water: 0 };
            let all = model.iter().map(|(key, record)| (key.to_vec(), record.stamp));
            let expected = all.filter(|(key, at)| range.contains(key) && !cutoff.is_gone(at));
            let expected: BTreeMap<_, _> = expected.take(limit).collect();
            assert_eq!(disk.list(range, limit, &cutoff).unwrap(), expected);
        }
        assert!(disk.parts().len() > 3 * (round + 1));
        assert_eq!(disk.losses(), u64::from(round == 0));
        disk.shut().await.unwrap();
        if round == 2 {
            fs::remove_dir_all(dir.path().join("index")).unwrap();
        }
    }
}

#[tokio::test]
async fn a_repeated_write_takes_no_room_and_an_older_one_learns_what_outranks_it() {
    let dir = tempdir().unwrap();
    let disk = open(dir.path());
    assert_eq!(write(&disk, [record("k", 5, b"new"), record("k", 5, b"new")]).await, [None; 2]);
    let superseded = write(&disk, [record("k", 4, b"old"), record("k", 5, b"new")]).await;
    assert_eq!(superseded, [Some(5), None]);
    assert_eq!((read(&disk, "k"), disk.parts()[0].extent().keys), ("new".into(), 1));
}

#[tokio::test]
async fn a_cut_tail_costs_only_the_last_record_and_is_a_loss_only_if_that_was_known_to_be_whole() {
    for is_clean in [false, true] {
        let dir = write_abc(is_clean).await;
        cut(&first_segment(dir.path()), HEAD_BYTES + 3);
        let disk = open(dir.path());
        assert_eq!(read_abc(&disk), ["value-a", "value-b", "missing"]);
        assert_eq!(disk.losses(), u64::from(is_clean));
        write(&disk, [record("key-c", 1, b"again")]).await;
        disk.shut().await.unwrap();
        let disk = open(dir.path());
        assert_eq!((read(&disk, "key-c"), disk.losses()), ("again".into(), 0));
    }
}

#[tokio::test]
async fn a_hole_in_a_group_that_was_never_fsynced_is_no_damage() {
    let dir = tempdir().unwrap();
    let disk = open(dir.path());
    write(&disk, [record("key-a", 1, b"value-a")]).await;
    write(&disk, [record("key-a", 2, b"torn"), record("key-b", 1, b"value-b")]).await;
    disk.shut().await.unwrap();
    fs::remove_dir_all(dir.path().join("index")).unwrap();
    cut(&first_segment(dir.path()), HEAD_BYTES);
    flip_byte_in(&first_segment(dir.path()), b"torn");

    let disk = open(dir.path());
    assert_eq!(read_abc(&disk), ["value-a", "missing", "missing"]);
    assert_eq!((disk.losses(), disk.damaged().len()), (0, 0));
}

#[tokio::test]
async fn a_flipped_bit_costs_only_its_record_and_never_goes_unnoticed() {
    for (needle, is_clean, expected, losses) in [
        ("value-c", true, "damaged", 0),
        ("value-c", false, "damaged", 0),
        ("key-c", true, "damaged", 0),
        ("key-c", false, "missing", 1),
    ] {
        let dir = write_abc(is_clean).await;
        flip_byte_in(&first_segment(dir.path()), needle.as_bytes());
        let disk = open(dir.path());
        assert_eq!(read_abc(&disk), ["value-a", "value-b", expected]);
        assert_eq!((disk.losses(), disk.damaged().len() as u64), (losses, 1 - losses));

        disk.write(vec![(Purpose::Rewrite, record("key-c", 1, b"value-c"))], NOW).await.unwrap();
        assert_eq!(read(&disk, "key-c"), "value-c");
    }
}

#[tokio::test]
async fn a_damaged_key_table_is_rebuilt_by_the_read_that_meets_it() {
    let dir = write_abc(true).await;
    let disk = open(dir.path());
    flip_byte_in(&dir.path().join("index/0000000001.keys"), b"key-a");
    assert_eq!(read_abc(&disk), ["value-a", "value-b", "value-c"]);

    fs::remove_dir_all(dir.path().join("index")).unwrap();
    flip_byte_in(&first_segment(dir.path()), b"value-a");
    write(&disk, [record("key-d", 1, b"")]).await;
    assert_eq!(read_abc(&disk), ["damaged", "value-b", "value-c"]);
    assert_eq!(disk.losses(), 0);
}

#[tokio::test]
async fn a_segment_that_is_gone_is_a_loss_unless_it_was_discarded() {
    for is_discarded in [false, true] {
        let dir = write_abc(true).await;
        if is_discarded {
            let disk = open(dir.path());
            let held_by_a_reader = disk.parts();
            disk.discard(&held_by_a_reader[0]).unwrap();
            disk.clean_up().unwrap();
            assert!(first_segment(dir.path()).exists());
            drop(held_by_a_reader);
            disk.clean_up().unwrap();
            assert!(!first_segment(dir.path()).exists());
        } else {
            fs::remove_file(first_segment(dir.path())).unwrap();
        }
        // A start that ends before it has saved the loss must leave it for the next.
        Disk::open(dir.path(), 1).unwrap();
        assert_eq!(open(dir.path()).losses(), u64::from(!is_discarded));
    }
}

#[tokio::test]
async fn records_inside_a_value_are_not_taken_for_records() {
    let (inner, outer) = (write_abc(true).await, tempdir().unwrap());
    let (backup, disk) = (fs::read(first_segment(inner.path())).unwrap(), open(outer.path()));
    write(&disk, [record("backup", 1, &backup), record("after", 1, b"kept")]).await;
    disk.shut().await.unwrap();
    fs::remove_dir_all(outer.path().join("index")).unwrap();
    flip_byte_in(&first_segment(outer.path()), b"backup");

    let disk = open(outer.path());
    assert_eq!([read(&disk, "key-a"), read(&disk, "after")], ["missing", "kept"]);
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "takes half a minute, and must have the process to itself"]
async fn a_million_keys_come_and_go_while_disk_and_memory_stay_level() {
    fn bytes_in(dir: &Path) -> u64 {
        let size = |path: PathBuf| match path.metadata() {
            Ok(found) if found.is_dir() => bytes_in(&path),
            // A file can be deleted in the background after it was listed.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => 0,
            found => found.unwrap().len(),
        };
        dir.read_dir().unwrap().map(|entry| size(entry.unwrap().path())).sum()
    }
    let resident_pages = || -> u64 {
        fs::read_to_string("/proc/self/statm").unwrap().split(' ').nth(1).unwrap().parse().unwrap()
    };
    let (dir, mut levels) = (tempdir().unwrap(), Vec::new());
    let disk = open(dir.path());
    for now in NOW..NOW + 1000 {
        let stamp = Stamp { version: 1, expires: now + 1, kept_until: now + 1 };
        let brief =
            |n| (Purpose::Fresh, Record { stamp, ..record(&format!("b\0{now}:{n}"), 1, b"") });
        disk.write((0..1000).map(brief).collect(), now).await.unwrap();
        disk.close(disk.parts().iter().map(|part| part.number()).collect()).await.unwrap();
        let cutoff = Cutoff { now, low_water: 0 };
        for part in disk.parts().iter().filter(|part| part.extent().is_gone(&cutoff)) {
            disk.discard(part).unwrap();
        }
        disk.clean_up().unwrap();
        levels.push((bytes_in(dir.path()), resident_pages()));
    }
    // One sample may have caught an index that is still being deleted in the background.
    let least = |from: usize| levels[from..from + 20].iter().copied().min().unwrap();
    let (early, last) = (least(100), least(980));
    assert!(last.0 < early.0 * 11 / 10 && last.1 < early.1 * 3 / 2, "{early:?} {last:?}");

    fs::remove_dir_all(dir.path().join("index")).unwrap();
    let cutoff = Cutoff { now: NOW + 999, low_water: 0 };
    assert_eq!(open(dir.path()).list(vec![]..vec![0xff], 5000, &cutoff).unwrap().len(), 1000);
}

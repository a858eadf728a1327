use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::*;

fn record(key: &str, version: u64, data: &[u8]) -> Record {
    let object = Object { version, content_type: "text/plain".into(), data: data.to_vec().into() };
    Record { key: key.into(), object }
}

/// The value as text, or what is wrong with it.
fn read(disk: &Disk, key: &str) -> String {
    match disk.get(key.as_bytes()).unwrap() {
        Lookup::Found(object) => String::from_utf8_lossy(&object.data).into_owned(),
        other => format!("{other:?}"),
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

async fn write_abc(dir: &Path, segment_bytes: u64) -> Disk {
    let disk = Disk::open(dir, segment_bytes).unwrap();
    for key in ["a", "b", "c"] {
        let (key, value) = (format!("key-{key}"), format!("value-{key}"));
        disk.write(vec![record(&key, 1, value.as_bytes())]).await.unwrap();
    }
    disk
}

fn read_abc(disk: &Disk) -> [String; 3] {
    ["key-a", "key-b", "key-c"].map(|key| read(disk, key))
}

#[tokio::test]
async fn it_agrees_with_a_map_across_segments_restarts_and_lost_indexes() {
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let mut model = BTreeMap::<Vec<u8>, Object>::new();
    let random_key = |rng: &mut fastrand::Rng| format!("{}\0{}", rng.u8(..3), rng.u32(..3000));
    for round in 0..4 {
        let disk = Disk::open(dir.path(), 100_000).unwrap();
        for _ in 0..5 {
            let mut batch = Vec::new();
            for _ in 0..400 {
                let data = vec![rng.u8(..); if rng.u8(..) == 0 { 40_000 } else { rng.usize(..20) }];
                let record = record(&random_key(&mut rng), rng.u64(..), &data);
                if model.get(&record.key).is_none_or(|kept| kept.version < record.object.version) {
                    model.insert(record.key.clone(), record.object.clone());
                }
                batch.push(record);
            }
            disk.write(batch).await.unwrap();
        }
        for _ in 0..300 {
            let key = random_key(&mut rng).into_bytes();
            let found = match disk.get(&key).unwrap() {
                Lookup::Found(object) => Some(object),
                Lookup::Missing => None,
                Lookup::Damaged => panic!("nothing was damaged"),
            };
            assert_eq!(found.as_ref(), model.get(&key));

            let (range, limit) = (key..random_key(&mut rng).into_bytes(), rng.usize(1..300));
            let expected = model.keys().filter(|key| range.contains(*key)).take(limit).cloned();
            assert_eq!(disk.list(range.clone(), limit).unwrap(), expected.collect::<Vec<_>>());
        }
        assert!(disk.usage().segments > round + 1);
        drop(disk);
        if round == 2 {
            fs::remove_dir_all(dir.path().join("index")).unwrap();
        }
    }
}

#[tokio::test]
async fn a_torn_tail_costs_only_the_last_record() {
    let dir = tempfile::tempdir().unwrap();
    drop(write_abc(dir.path(), 1 << 20).await);
    let bytes = fs::read(first_segment(dir.path())).unwrap();
    fs::write(first_segment(dir.path()), &bytes[..bytes.len() - 9]).unwrap();

    let disk = Disk::open(dir.path(), 1 << 20).unwrap();
    assert_eq!(read_abc(&disk), ["value-a", "value-b", "Missing"]);
    disk.write(vec![record("key-c", 1, b"again")]).await.unwrap();
    drop(disk);
    assert_eq!(read(&Disk::open(dir.path(), 1 << 20).unwrap(), "key-c"), "again");
}

#[tokio::test]
async fn a_flipped_bit_costs_only_its_record() {
    for (needle, after_restart) in [(&b"value-b"[..], "Damaged"), (b"key-b", "Missing")] {
        let dir = tempfile::tempdir().unwrap();
        let disk = write_abc(dir.path(), 1 << 20).await;
        flip_byte_in(&first_segment(dir.path()), needle);
        assert_eq!(read_abc(&disk), ["value-a", "Damaged", "value-c"]);
        drop(disk);
        let disk = Disk::open(dir.path(), 1 << 20).unwrap();
        assert_eq!(read_abc(&disk), ["value-a", after_restart, "value-c"]);
    }
}

#[tokio::test]
async fn a_damaged_key_table_is_rebuilt_by_the_read_that_meets_it() {
    let dir = tempfile::tempdir().unwrap();
    let disk = write_abc(dir.path(), 1).await;
    flip_byte_in(&dir.path().join("index/0000000001.keys"), b"key-a");
    assert_eq!(read_abc(&disk), ["value-a", "value-b", "value-c"]);

    fs::remove_dir_all(dir.path().join("index")).unwrap();
    flip_byte_in(&first_segment(dir.path()), b"value-a");
    disk.write(vec![record("key-d", 1, b"")]).await.unwrap();
    assert_eq!(read_abc(&disk), ["Damaged", "value-b", "value-c"]);
}

#[tokio::test]
async fn records_inside_a_value_are_not_taken_for_records() {
    let (inner, outer) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    drop(write_abc(inner.path(), 1 << 20).await);
    let backup = fs::read(first_segment(inner.path())).unwrap();
    let disk = Disk::open(outer.path(), 1 << 20).unwrap();
    disk.write(vec![record("backup", 1, &backup), record("after", 1, b"kept")]).await.unwrap();
    drop(disk);
    flip_byte_in(&first_segment(outer.path()), b"backup");

    let disk = Disk::open(outer.path(), 1 << 20).unwrap();
    assert_eq!([read(&disk, "key-a"), read(&disk, "after")], ["Missing", "kept"]);
}

use std::fs;

use epochring_blob::{ChunkKey, Codec, Packer, Tags};

use super::*;

const FIRST: u64 = 1_700_000_000;

fn recover(dir: &Path, clusters: usize) -> Spool {
    Spool::recover(dir, (0..clusters).map(|cluster| format!("c{cluster}")).collect()).unwrap()
}

fn open(clusters: usize) -> (tempfile::TempDir, Spool, Arc<SpooledCell>) {
    let dir = tempfile::tempdir().unwrap();
    let spool = recover(dir.path(), clusters);
    let record =
        Cell { dc: "1".into(), first: FIRST, last: None, udp: "u".into(), http: "h".into() };
    let cell = spool.open_cell(CellId::new("r", 0), record).unwrap();
    (dir, spool, cell)
}

fn append(spool: &Spool, cell: &Arc<SpooledCell>, offset: u64, chunks: u64) {
    let tags = Tags { epoch: FIRST, dc: "1".into(), kind: "event".into(), subtype: String::new() };
    let packed = Packer::new(Codec::Zstd).unwrap().pack(&tags, FIRST, b"\x80", 1).unwrap();
    let chunk = |number| SealedChunk {
        key: ChunkKey::new(tags.clone(), &cell.id, number),
        events: 1,
        bytes: packed.chunks[0].bytes.clone().into(),
        spans: Vec::new(),
    };
    let (chunks, second) = (Vec::from_iter((0..chunks).map(chunk)), FIRST + offset);
    spool.append(cell, second..=second, false, &chunks, Coverage::default()).unwrap();
}

/// Finishes all work. Each seal reads as `seconds:chunks`, with `!` if damaged and `.` if last.
fn drain(spool: &Spool, cluster: usize) -> Vec<String> {
    let mut seen = Vec::new();
    while let Some(work) = spool.work_for(cluster, u64::MAX) {
        match work {
            Work::Register(cell) => spool.finish_registering(cluster, &cell),
            Work::Gaps(cell, epochs) => {
                seen.extend(epochs.iter().map(|epoch| format!("gap {}", epoch - FIRST)));
                spool.finish_gaps(cluster, &cell);
            }
            Work::Push(batch) => {
                for seal in &batch {
                    let Contents { chunks, damage, .. } = seal.read().unwrap();
                    let (from, to) = (seal.seconds.start() - FIRST, seal.seconds.end() - FIRST);
                    let marks = "!".repeat(damage.iter().len()) + &".".repeat(seal.last.into());
                    seen.push(format!("{from}-{to}:{}{marks}", chunks.len()));
                }
                spool.finish(cluster, &batch);
            }
        }
    }
    seen
}

#[test]
fn empty_seconds_share_a_file_with_the_seal_after_them() {
    let (_dir, spool, cell) = open(1);
    (0..).zip([0, 0, 2, 1, 0, 0]).for_each(|(at, chunks)| append(&spool, &cell, at, chunks));
    assert_eq!(files::numbered(&cell.dir, SEAL_EXTENSION).unwrap().len(), 3);
    assert_eq!(drain(&spool, 0), ["0-2:2", "3-3:1", "4-5:0"]);
    append(&spool, &cell, 6, 1);
    assert_eq!(drain(&spool, 0), ["6-6:1"]);
    assert_eq!((spool.bytes(), fs::read_dir(&cell.dir).unwrap().count()), (0, 3));
}

#[test]
fn the_next_run_sends_only_what_is_left_and_closes_the_cell() {
    let (dir, spool, cell) = open(1);
    append(&spool, &cell, 0, 1);
    drain(&spool, 0);
    append(&spool, &cell, 1, 2);

    // A run that crashes before it has pushed anything changes nothing.
    recover(dir.path(), 1);
    let spool = recover(dir.path(), 1);
    assert_eq!(spool.unstored_events(), 2);
    assert_eq!(drain(&spool, 0), ["1-1:2", "2-2:0."]);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn damage_costs_only_what_it_touches_and_is_reported() {
    let (dir, spool, cell) = open(1);
    (0..4).for_each(|at| append(&spool, &cell, at, 2));
    let path = |offset| cell.dir.join(format!("{}.seal", FIRST + offset));
    for (offset, text) in [(0, &b"ERCK"[..]), (2, b"first")] {
        let mut bytes = fs::read(path(offset)).unwrap();
        let at = memchr::memmem::find(&bytes, text).unwrap();
        bytes[at] ^= 1;
        fs::write(path(offset), bytes).unwrap();
    }
    fs::remove_file(path(1)).unwrap();
    fs::write(path(3), b"no").unwrap();
    let recovered = drain(&recover(dir.path(), 1), 0);
    assert_eq!(recovered, ["0-0:1!", "1-1:0!", "2-2:2", "3-3:0!", "4-4:0."]);
}

#[test]
fn seals_outlive_their_cells_record_and_an_unrelated_folder_is_left_alone() {
    let (dir, spool, cell) = open(1);
    [0, 2].into_iter().zip(0..).for_each(|(chunks, at)| append(&spool, &cell, at, chunks));
    fs::write(cell.dir.join(CELL_FILE), b"{").unwrap();
    fs::create_dir_all(dir.path().join("mail/inbox")).unwrap();
    assert_eq!(drain(&recover(dir.path(), 1), 0), ["0-1:2", "2-2:0."]);
    assert!(dir.path().join("mail/inbox").exists());
}

#[test]
fn each_cluster_goes_at_its_own_pace_also_across_a_restart() {
    let (dir, spool, cell) = open(2);
    append(&spool, &cell, 0, 0);
    assert_eq!(drain(&spool, 0), ["0-0:0"]);
    (1..3).for_each(|at| append(&spool, &cell, at, 1));
    assert_eq!(drain(&spool, 0), ["1-1:1", "2-2:1"]);
    assert_eq!([spool.unstored_events(), spool.waiting_for(1)], [0, 2]);

    let spool = recover(dir.path(), 2);
    assert_eq!(drain(&spool, 0), ["3-3:0."]);
    assert_eq!(drain(&spool, 1), ["0-1:1", "2-2:1", "3-3:0."]);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn only_what_some_cluster_has_is_shed_and_the_others_get_a_gap() {
    for restarts in [false, true] {
        let (dir, spool, cell) = open(2);
        (0..2).for_each(|at| append(&spool, &cell, at, 3));
        assert_eq!(spool.shed(u64::MAX), [0, 0]);
        drain(&spool, 0);
        (2..4).for_each(|at| append(&spool, &cell, at, 1));
        assert_eq!(spool.shed(1), [0, 3]);
        assert_eq!(spool.shed(u64::MAX), [0, 3]);
        let spool = if restarts { recover(dir.path(), 2) } else { spool };
        assert_eq!(drain(&spool, 1)[..4], ["gap 0", "0-1:0!", "2-2:1", "3-3:1"]);
    }
}

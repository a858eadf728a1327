use epochring_blob::{ChunkKey, Codec, Packer, Tags};

use super::*;

const FIRST: u64 = 1_700_000_000;

fn open(dir: &Path) -> (Spool, Arc<SpooledCell>) {
    let spool = Spool::recover(dir).unwrap();
    let record =
        Cell { dc: "1".into(), first: FIRST, last: None, udp: "u".into(), http: "h".into() };
    let cell = spool.open_cell(CellId::new("r", 0), record).unwrap();
    (spool, cell)
}

fn append(spool: &Spool, cell: &Arc<SpooledCell>, offset: u64, chunks: u64) {
    let tags = Tags { epoch: FIRST, dc: "1".into(), kind: "event".into(), subtype: String::new() };
    let packed = Packer::new(Codec::Zstd).unwrap().pack(&tags, FIRST, b"\x80", 1).unwrap();
    let chunk = |number| SealedChunk {
        key: ChunkKey::new(tags.clone(), &cell.id, number),
        events: 1,
        bytes: packed.chunks[0].bytes.clone().into(),
    };
    let chunks: Vec<_> = (0..chunks).map(chunk).collect();
    spool.append(cell, FIRST + offset..=FIRST + offset, false, &chunks).unwrap();
}

/// Finishes all work. Each seal reads as `seconds:chunks`, with `!` if damaged and `.` if last.
fn drain(spool: &Spool) -> Vec<String> {
    let mut seen = Vec::new();
    while let Some(work) = spool.take() {
        let Work::Push(batch) = work else { continue };
        for seal in &batch {
            let Contents { chunks, damage, .. } = seal.read().unwrap();
            let (from, to) = (seal.seconds.start() - FIRST, seal.seconds.end() - FIRST);
            let marks = "!".repeat(damage.iter().len()) + &".".repeat(seal.last.into());
            seen.push(format!("{from}-{to}:{}{marks}", chunks.len()));
        }
        spool.finish(&batch).unwrap();
    }
    seen
}

#[test]
fn empty_seconds_share_a_file_with_the_seal_after_them() {
    let dir = tempfile::tempdir().unwrap();
    let (spool, cell) = open(dir.path());
    [0, 0, 2, 1, 0, 0]
        .into_iter()
        .zip(0..)
        .for_each(|(chunks, at)| append(&spool, &cell, at, chunks));
    assert_eq!(files::numbered(&cell.dir, WAITING).unwrap().len(), 3);
    assert_eq!(drain(&spool), ["0-2:2", "3-3:1", "4-5:0"]);
    append(&spool, &cell, 6, 1);
    assert_eq!(drain(&spool), ["6-6:1"]);
    assert_eq!((spool.bytes(), fs::read_dir(&cell.dir).unwrap().count()), (0, 2));
}

#[test]
fn the_next_run_sends_only_what_is_left_and_closes_the_cell() {
    let dir = tempfile::tempdir().unwrap();
    let (spool, cell) = open(dir.path());
    append(&spool, &cell, 0, 1);
    drain(&spool);
    append(&spool, &cell, 1, 2);

    // A run that crashes before it has pushed anything changes nothing.
    Spool::recover(dir.path()).unwrap();
    let spool = Spool::recover(dir.path()).unwrap();
    assert_eq!(spool.queued_events(), 2);
    assert_eq!(drain(&spool), ["1-1:2", "2-2:0."]);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn damage_costs_only_what_it_touches_and_is_reported() {
    let dir = tempfile::tempdir().unwrap();
    let (spool, cell) = open(dir.path());
    (0..4).for_each(|at| append(&spool, &cell, at, 2));
    let path = |offset| cell.dir.join(format!("{}.seal", FIRST + offset));
    let bytes = fs::read(path(0)).unwrap();
    fs::write(path(0), &bytes[..bytes.len() - 1]).unwrap();
    fs::remove_file(path(1)).unwrap();
    fs::write(path(3), b"no").unwrap();
    let recovered = drain(&Spool::recover(dir.path()).unwrap());
    assert_eq!(recovered, ["0-0:1!", "1-1:0!", "2-2:2", "3-3:0!", "4-4:0."]);
}

#[test]
fn seals_outlive_their_cells_record_and_a_strangers_folder_is_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let (spool, cell) = open(dir.path());
    [0, 2].into_iter().zip(0..).for_each(|(chunks, at)| append(&spool, &cell, at, chunks));
    fs::write(cell.dir.join(CELL_FILE), b"{").unwrap();
    fs::create_dir_all(dir.path().join("mail/inbox")).unwrap();
    assert_eq!(drain(&Spool::recover(dir.path()).unwrap()), ["0-1:2", "2-2:0."]);
    assert!(dir.path().join("mail/inbox").exists());
}

//! The folders in `tests/kept/`, which `scripts/keep.sh` wrote with each release. Never change one.
//!
//! Of the numbered events, `data` and `archive` have 0 to 199, `relocator` has yet to store 200 to
//! 219, and `agent` has yet to send 220 to 229.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::workspace;

pub const KEPT_EPOCH: u64 = 1_700_000_000;

pub fn kept_releases() -> Vec<PathBuf> {
    let folders = fs::read_dir(workspace().join("tests/kept")).unwrap();
    let releases = super::sorted(folders.map(|entry| entry.unwrap().path()));
    assert!(!releases.is_empty());
    releases
}

pub fn kept_events(numbers: Range<u64>) -> Vec<String> {
    let event = |n| {
        let (epoch, odd, text) = (KEPT_EPOCH + n / 100, n % 2 == 1, n % 7);
        format!(r#"{{"epoch":{epoch},"type":"kept","n":{n},"odd":{odd},"text":"é{text}"}}"#)
    };
    numbers.map(event).collect()
}

/// At any depth.
pub fn files_in(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

pub fn copy_kept(release: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in files_in(release) {
        let to = copy.path().join(file.strip_prefix(release).unwrap());
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::write(to, fs::read(file).unwrap()).unwrap();
    }
    copy
}

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

const SECTOR_BYTES: usize = 512;

/// Switches for the processes that are started with its [`env`](Self::env). See `faults.c`.
pub struct Faults {
    dir: TempDir,
    library: String,
}

impl Faults {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let library = dir.path().join("faults.so").to_str().unwrap().to_owned();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pipeline/support/faults.c");
        let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-o", &library, source, "-ldl"];
        assert!(std::process::Command::new("cc").args(flags).status().unwrap().success());
        Self { dir, library }
    }

    pub fn env(&self) -> Vec<(&str, &str)> {
        vec![("LD_PRELOAD", &self.library), ("FAULTS", self.dir.path().to_str().unwrap())]
    }

    pub fn with_clock<'a>(&'a self, millis: &'a str) -> Vec<(&'a str, &'a str)> {
        [self.env(), vec![("FAULTS_CLOCK_MILLIS", millis)]].concat()
    }

    pub fn begin(&self, fault: &str) {
        fs::write(self.dir.path().join(fault), "").unwrap();
    }

    pub fn end(&self, fault: &str) {
        fs::remove_file(self.dir.path().join(fault)).unwrap();
    }

    /// Starts the journal, taking all that is in `dir` now to be on the disk for good.
    pub fn begin_journal(&self, dir: &Path) {
        let mut journal = String::new();
        self.journal_all(&dir.canonicalize().unwrap(), &mut journal);
        fs::write(self.dir.path().join("journal"), journal).unwrap();
    }

    fn journal_all(&self, dir: &Path, journal: &mut String) {
        let mut line = format!("folder\t{}", dir.display());
        for (name, inode) in listing(dir) {
            line += &format!("\t{name}\t{inode}");
            if inode == 0 {
                self.journal_all(&dir.join(name), journal);
            } else {
                fs::hard_link(dir.join(&name), self.dir.path().join(inode.to_string())).unwrap();
                *journal +=
                    &format!("file\t{inode}\t{}\n", dir.join(name).metadata().unwrap().len());
            }
        }
        *journal += &(line + "\n");
    }

    /// Makes `dir` what a power cut could have left of it, once its processes are killed. Returns
    /// how many bytes had not been fsynced.
    pub fn cut_power(&self, dir: &Path, seed: u64) -> usize {
        let (dir, rng) = (dir.canonicalize().unwrap(), fastrand::Rng::with_seed(seed));
        let (sizes, folders) = Default::default();
        let mut cut = PowerCut { kept: self.dir.path(), sizes, folders, rng, unsynced: 0 };
        for line in fs::read_to_string(self.dir.path().join("journal")).unwrap().lines() {
            match Vec::from_iter(line.split('\t'))[..] {
                ["file", inode, size] => {
                    _ = cut.sizes.insert(inode.parse().unwrap(), size.parse().unwrap())
                }
                ["folder", path, ref entries @ ..] => {
                    let entries =
                        entries.chunks(2).map(|pair| (pair[0].into(), pair[1].parse().unwrap()));
                    cut.folders.insert(path.into(), entries.collect());
                }
                _ => panic!("{line}"),
            }
        }
        let after = dir.with_extension("after");
        cut.restore(&dir, &after);
        fs::remove_dir_all(&dir).unwrap();
        fs::rename(after, dir).unwrap();
        cut.unsynced
    }
}

/// Names and their inodes, with zero for a folder.
type Listing = BTreeMap<String, u64>;

fn listing(dir: &Path) -> Listing {
    let entry = |entry: fs::DirEntry| {
        let about = entry.metadata().unwrap();
        (entry.file_name().into_string().unwrap(), if about.is_dir() { 0 } else { about.ino() })
    };
    dir.read_dir().unwrap().map(|found| entry(found.unwrap())).collect()
}

struct PowerCut<'a> {
    kept: &'a Path,
    /// As of their last fsync.
    sizes: HashMap<u64, usize>,
    folders: HashMap<PathBuf, Listing>,
    rng: fastrand::Rng,
    unsynced: usize,
}

impl PowerCut<'_> {
    fn restore(&mut self, dir: &Path, to: &Path) {
        fs::create_dir(to).unwrap();
        // A folder's later changes may have reached the disk, or not.
        let entries = match dir.exists() && self.rng.bool() {
            true => listing(dir),
            false => self.folders.get(dir).cloned().unwrap_or_default(),
        };
        for (name, inode) in entries {
            if inode == 0 {
                self.restore(&dir.join(&name), &to.join(&name));
                continue;
            }
            let kept = fs::read(self.kept.join(inode.to_string()));
            let mut bytes = kept.or_else(|_| fs::read(dir.join(&name))).unwrap_or_default();
            let synced = self.sizes.get(&inode).copied().unwrap_or(0).min(bytes.len());
            self.unsynced += bytes.len() - synced;
            match self.rng.u8(..3) {
                0 => bytes.truncate(synced),
                1 => bytes.truncate(self.rng.usize(synced..=bytes.len())),
                _ => bytes[synced..]
                    .chunks_mut(SECTOR_BYTES)
                    .filter(|_| self.rng.bool())
                    .for_each(|lost| lost.fill(0)),
            }
            fs::write(to.join(name), bytes).unwrap();
        }
    }
}

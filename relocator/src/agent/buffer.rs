//! The agent's folder: batches that wait, and how far each file has been read.
//!
//! A batch is written first, and then `state.json`, which counts it in together with the positions
//! after its lines. A crash in between leaves both as they were before.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Context;
use epochring_blob::{FormatError, envelope};
use epochring_service::{files, lock, state_file};
use serde::{Deserialize, Serialize};

use super::batch_file::{self, Contents};
use super::followed::Position;
use crate::Upload;
use crate::protocol::Sequence;

/// Version 1 has the same fields, and no checksum.
const STATE_FORMAT: u64 = 2;
const STATE_FILE: &str = "state.json";
const BATCH: &str = "batch";
const RECEIVER: &str = "to";

/// However small a batch is, it takes one of these on the disk.
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct State {
    /// Tells this folder's batches from those of other agents.
    #[serde(default = "crate::desk::random")]
    pub agent: u64,
    /// The number of the next batch.
    pub next: u64,
    pub files: Vec<Position>,
}

/// A batch on disk.
#[derive(Debug, Clone, Copy)]
pub(super) struct Waiting {
    pub number: u64,
    pub events: u64,
    pub bytes: u64,
}

pub(super) struct Buffer {
    dir: PathBuf,
    agent: u64,
    /// The numbers of the batches that it holds.
    held: Mutex<BTreeSet<u64>>,
    /// Files in one folder are replaced by way of one name.
    naming_receiver: Mutex<()>,
}

impl Buffer {
    /// Also returns the batches that earlier runs left, oldest first.
    pub fn open(dir: &Path) -> anyhow::Result<(Self, State, Vec<Waiting>)> {
        [BATCH, RECEIVER].iter().try_for_each(|kind| files::create_folder(&dir.join(kind)))?;
        let batches = files::numbered(&dir.join(BATCH), BATCH)?;
        let next = batches.last().map_or(0, |(number, _)| number + 1);
        let decode = |json| {
            envelope::from_json(1, json).or_else(|_| envelope::from_json(STATE_FORMAT, json))
        };
        let state: State = match &state_file::read(&dir.join(STATE_FILE))? {
            Some(json) => decode(json).with_context(|| {
                format!("cannot read {STATE_FILE}; without it, every file is read from its start")
            })?,
            None => State { agent: crate::desk::random(), next, files: Vec::new() },
        };
        let (held, naming_receiver) = Default::default();
        let buffer = Self { dir: dir.to_owned(), agent: state.agent, held, naming_receiver };
        let mut waiting = Vec::new();
        for (number, path) in batches {
            if number >= state.next {
                fs::remove_file(path)?;
                continue;
            }
            // One that is damaged is reported when its turn comes.
            let Contents { events, upload } = batch_file::read(&path, number)?;
            if let Err(error @ FormatError::Unknown { .. }) = upload {
                return Err(error).context(path.display().to_string());
            }
            lock(&buffer.held).insert(number);
            waiting.push(Waiting {
                number,
                events,
                bytes: path.metadata()?.len().next_multiple_of(BLOCK_BYTES),
            });
        }
        for (number, path) in files::numbered(&dir.join(RECEIVER), RECEIVER)? {
            if waiting.binary_search_by_key(&number, |batch| batch.number).is_err() {
                fs::remove_file(path)?;
            }
        }
        buffer.save(&state)?;
        Ok((buffer, state, waiting))
    }

    fn path(&self, kind: &str, number: u64) -> PathBuf {
        self.dir.join(kind).join(format!("{number}.{kind}"))
    }

    pub fn save(&self, state: &State) -> io::Result<()> {
        state_file::write(&self.dir.join(STATE_FILE), &envelope::to_json(STATE_FORMAT, state))
    }

    /// It counts once a state with a higher `next` is saved.
    pub fn write(&self, number: u64, events: u64, upload: &Upload) -> io::Result<Waiting> {
        let bytes = batch_file::write(&self.path(BATCH, number), number, events, upload)?;
        lock(&self.held).insert(number);
        Ok(Waiting { number, events, bytes: bytes.next_multiple_of(BLOCK_BYTES) })
    }

    /// The inner error is damage, which no retry mends.
    pub fn read(&self, number: u64) -> io::Result<Result<Upload, FormatError>> {
        let oldest = lock(&self.held).first().copied().unwrap_or(number);
        let sequence = Some(Sequence { agent: self.agent, number, oldest });
        let Contents { upload, .. } = batch_file::read(&self.path(BATCH, number), number)?;
        Ok(upload.map(|upload| Upload { sequence, ..upload }))
    }

    /// The relocator that may have a batch.
    pub fn receiver(&self, number: u64) -> io::Result<Option<String>> {
        let url = files::read_if_present(&self.path(RECEIVER, number))?;
        Ok(url.map(|url| String::from_utf8_lossy(&url).into_owned()))
    }

    pub fn set_receiver(&self, number: u64, url: Option<&str>) -> io::Result<()> {
        let (_turn, path) = (lock(&self.naming_receiver), self.path(RECEIVER, number));
        url.map_or_else(
            || files::remove_if_present(&path),
            |url| files::replace(&path, url.as_bytes()),
        )
    }

    pub fn delete(&self, number: u64) -> io::Result<()> {
        // Durably, since a batch that came back without its receiver could be stored twice.
        files::remove(&self.path(BATCH, number))?;
        lock(&self.held).remove(&number);
        files::remove_if_present(&self.path(RECEIVER, number))
    }
}

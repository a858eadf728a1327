//! The agent's folder: the batches that wait, and how far each file has been read.
//!
//! A batch is written first, and then `state.json`, which commits it together with the file
//! positions after its lines. After a crash in between, the batch is deleted and its lines are read
//! again.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Context;
use epochring_blob::{FormatError, envelope};
use epochring_protocol::events::{Origin, Sequence, Upload};
use epochring_runtime::{files, lock, random, state_file};
use serde::{Deserialize, Serialize};

use super::batch_file::{self, Contents};
use super::tailed_file::Position;

/// Version 1 has the same fields, and no checksum.
const STATE_FORMAT: u64 = 2;
const STATE_FILE: &str = "state.json";
const BATCH: &str = "batch";
const RECEIVER: &str = "to";

/// Even a tiny batch takes a whole block on disk.
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct State {
    /// Tells this folder's batches from those of other agents.
    #[serde(default = "new_agent_id")]
    pub agent: u64,
    /// The number of the next batch.
    pub next: u64,
    pub files: Vec<Position>,
}

/// A batch on disk.
#[derive(Debug, Clone, Copy)]
pub(super) struct BufferedBatch {
    pub number: u64,
    pub events: u64,
    pub bytes: u64,
}

/// Where a batch has been sent.
#[derive(Debug, Default)]
pub(super) struct Route {
    /// The relocator that the batch is bound to.
    pub receiver: Option<String>,
    /// When it was first sent to a relocator that may have received it.
    pub first_sent: u64,
    /// More than one relocator may get it. See [`Origin`].
    pub is_contested: bool,
}

pub(super) struct Buffer {
    dir: PathBuf,
    agent: u64,
    /// The numbers of the batches that it holds.
    held: Mutex<BTreeSet<u64>>,
}

fn new_agent_id() -> u64 {
    random::u64(..)
}

impl Buffer {
    /// Also returns the batches that earlier runs left, oldest first.
    pub fn open(dir: &Path) -> anyhow::Result<(Self, State, Vec<BufferedBatch>)> {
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
            None => State { agent: new_agent_id(), next, files: Vec::new() },
        };
        let buffer = Self { dir: dir.to_owned(), agent: state.agent, held: Mutex::default() };
        let mut waiting = Vec::new();
        for (number, path) in batches {
            if number >= state.next {
                files::remove_file(path)?;
                continue;
            }
            // A damaged batch is reported later, when it is due to be sent.
            let Contents { events, upload } = batch_file::read(&path, number)?;
            if let Err(error @ FormatError::Unknown { .. }) = upload {
                return Err(error).context(path.display().to_string());
            }
            lock(&buffer.held).insert(number);
            let bytes = files::metadata(&path)?.len().next_multiple_of(BLOCK_BYTES);
            waiting.push(BufferedBatch { number, events, bytes });
        }
        for (number, path) in files::numbered(&dir.join(RECEIVER), RECEIVER)? {
            if waiting.binary_search_by_key(&number, |batch| batch.number).is_err() {
                files::remove_file(path)?;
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

    /// The batch is committed once a state with a higher `next` is saved.
    pub fn write(&self, number: u64, events: u64, upload: &Upload) -> io::Result<BufferedBatch> {
        let bytes = batch_file::write(&self.path(BATCH, number), number, events, upload)?;
        lock(&self.held).insert(number);
        Ok(BufferedBatch { number, events, bytes: bytes.next_multiple_of(BLOCK_BYTES) })
    }

    /// The inner error means damage, which no retry fixes.
    pub fn read(&self, number: u64) -> io::Result<Result<Upload, FormatError>> {
        Ok(batch_file::read(&self.path(BATCH, number), number)?.upload)
    }

    pub fn sequence(&self, number: u64, origin: Origin) -> Sequence {
        let oldest = lock(&self.held).first().copied().unwrap_or(number);
        Sequence { agent: self.agent, number, oldest, origin: Some(origin) }
    }

    pub fn route(&self, number: u64) -> io::Result<Route> {
        let file = files::read_if_present(&self.path(RECEIVER, number))?.unwrap_or_default();
        let text = String::from_utf8_lossy(&file);
        let mut lines = text.lines();
        Ok(Route {
            receiver: lines.next().filter(|url| !url.is_empty()).map(String::from),
            first_sent: lines.next().and_then(|line| line.parse().ok()).unwrap_or(0),
            is_contested: lines.next() == Some("true"),
        })
    }

    pub fn set_route(&self, number: u64, route: &Route) -> io::Result<()> {
        let Route { receiver, first_sent, is_contested } = route;
        let text = format!("{}\n{first_sent}\n{is_contested}", receiver.as_deref().unwrap_or(""));
        let path = self.path(RECEIVER, number);
        match (receiver, is_contested) {
            (None, false) => files::remove_if_present(&path),
            _ => files::replace(&path, text.as_bytes()),
        }
    }

    pub fn delete(&self, number: u64) -> io::Result<()> {
        // The removal is fsynced, since a batch that came back without its route could be stored
        // twice.
        files::remove(&self.path(BATCH, number))?;
        lock(&self.held).remove(&number);
        files::remove_if_present(&self.path(RECEIVER, number))
    }
}

//! The agent's folder: batches that wait, and how far each file has been read.
//!
//! A batch is written first, and then `state.json`, which counts it in together with the positions
//! after its lines. A crash in between leaves both as they were before.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fs, io};

use anyhow::Context;
use epochring_blob::{FormatError, envelope};
use epochring_protocol::events::{Origin, Sequence, Upload};
use epochring_runtime::{files, lock, random, state_file};
use serde::{Deserialize, Serialize};

use super::batch_file::{self, Contents};
use super::followed::Position;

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
    #[serde(default = "new_agent_id")]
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

/// Where a batch has been sent.
#[derive(Debug, Default)]
pub(super) struct Route {
    /// The relocator that it is with now.
    pub receiver: Option<String>,
    /// The second in which it went to the first one that may have it.
    pub first_sent: u64,
    /// As [`Origin`] has it.
    pub is_contested: bool,
}

pub(super) struct Buffer {
    dir: PathBuf,
    agent: u64,
    /// The numbers of the batches that it holds.
    held: Mutex<BTreeSet<u64>>,
    /// Files in one folder are replaced by way of one name.
    naming_receiver: Mutex<()>,
}

fn new_agent_id() -> u64 {
    random::u64(..)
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
            None => State { agent: random::u64(..), next, files: Vec::new() },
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
        let (_turn, path) = (lock(&self.naming_receiver), self.path(RECEIVER, number));
        match (receiver, is_contested) {
            (None, false) => files::remove_if_present(&path),
            _ => files::replace(&path, text.as_bytes()),
        }
    }

    pub fn delete(&self, number: u64) -> io::Result<()> {
        // Durably, since a batch that came back without its receiver could be stored twice.
        files::remove(&self.path(BATCH, number))?;
        lock(&self.held).remove(&number);
        files::remove_if_present(&self.path(RECEIVER, number))
    }
}

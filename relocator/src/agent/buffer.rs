//! The agent's folder: batches that wait, and how far each file has been read.
//!
//! A batch is written first, and then `state.json`, which counts it in together with the positions
//! after its lines. A crash in between leaves both as they were before.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Context;
use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{self, Envelope, Fields};
use epochring_service::{files, lock};
use serde::{Deserialize, Serialize};

use super::followed::Position;
use crate::Upload;

const ENVELOPE: Envelope = Envelope { name: "batch", magic: *b"ERAB", version: 1 };
const STATE_FORMAT: u64 = 1;
const STATE_FILE: &str = "state.json";
const BATCH: &str = "batch";
const RECEIVER: &str = "to";

/// However small a batch is, it takes one of these on the disk.
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct State {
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
    /// Files in one folder are replaced by way of one name.
    naming_receiver: Mutex<()>,
}

impl Buffer {
    /// Also returns the batches that earlier runs left, oldest first.
    pub fn open(dir: &Path) -> anyhow::Result<(Self, State, Vec<Waiting>)> {
        let buffer = Self { dir: dir.to_owned(), naming_receiver: Mutex::default() };
        [BATCH, RECEIVER].iter().try_for_each(|kind| files::create_folder(&dir.join(kind)))?;
        let batches = files::numbered(&dir.join(BATCH), BATCH)?;
        let without_positions =
            State { next: batches.last().map_or(0, |(number, _)| number + 1), files: Vec::new() };
        let state = match files::read_if_present(&dir.join(STATE_FILE))? {
            Some(json) => envelope::from_json(STATE_FORMAT, &json).with_context(|| {
                format!("cannot read {STATE_FILE}; without it, every file is read from its start")
            })?,
            None => without_positions,
        };
        let mut waiting = Vec::new();
        for (number, path) in batches {
            if number >= state.next {
                fs::remove_file(path)?;
                continue;
            }
            // One that is damaged is reported when its turn comes.
            let events = match buffer.read(number)? {
                Err(error @ FormatError::Unknown { .. }) => {
                    return Err(error).context(path.display().to_string());
                }
                read => read.map_or(0, |(events, _)| events),
            };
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
        files::replace(&self.dir.join(STATE_FILE), &envelope::to_json(STATE_FORMAT, state))
    }

    /// It counts once a state with a higher `next` is saved.
    pub fn write(&self, number: u64, events: u64, upload: &Upload) -> io::Result<Waiting> {
        let file = ENVELOPE.wrap(9 + upload.key.len() + upload.body.len(), |out| {
            out.extend_from_slice(&events.to_le_bytes());
            out.push(upload.key.len() as u8);
            out.extend_from_slice(upload.key.as_bytes());
            out.extend_from_slice(&upload.body);
        });
        files::replace(&self.path(BATCH, number), &file)?;
        Ok(Waiting { number, events, bytes: (file.len() as u64).next_multiple_of(BLOCK_BYTES) })
    }

    /// A batch and its number of events. The inner error is damage, which no retry mends.
    pub fn read(&self, number: u64) -> io::Result<Result<(u64, Upload), FormatError>> {
        let file =
            Bytes::from(files::read_if_present(&self.path(BATCH, number))?.unwrap_or_default());
        let decode = || {
            let mut fields = Fields(ENVELOPE.open(&file)?);
            let (events, key_bytes) = (fields.u64()?, fields.u8()?);
            let key = fields.text(key_bytes.into())?.to_owned();
            Ok((events, Upload { key, body: file.slice_ref(fields.0), mark: None }))
        };
        Ok(decode())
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
        files::remove_if_present(&self.path(RECEIVER, number))
    }
}

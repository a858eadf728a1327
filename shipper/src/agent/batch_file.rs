//! The file of one batch, which is an append-only log: a summary, the batch, and the summary again.
//!
//! The summary's stamp is the number of events, and its data is the idempotency key. So the events
//! of a damaged batch can still be counted.

use std::io;
use std::path::Path;

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_protocol::events::Upload;
use epochring_runtime::append_log::{self, HEAD_BYTES, Opened};
use epochring_runtime::files;

const KIND: Envelope = Envelope { name: "batch", magic: *b"ERAB", version: 2 };
const SUMMARY: &[u8] = b"summary";
const BATCH: &[u8] = b"batch";

/// What could be read of a file.
pub(super) struct Contents {
    /// Zero if not even that is known.
    pub events: u64,
    /// An error means damage, which no retry fixes.
    pub upload: Result<Upload, FormatError>,
}

/// Returns the size of the file.
pub(super) fn write(path: &Path, number: u64, events: u64, upload: &Upload) -> io::Result<u64> {
    let summary = (SUMMARY, [events, 0], upload.key.as_bytes());
    let records = [summary, (BATCH, [events, 0], &upload.body), summary];
    Ok(append_log::replace(path, (KIND, number), records)? + HEAD_BYTES as u64)
}

pub(super) fn read(path: &Path, number: u64) -> io::Result<Contents> {
    match parse(path, number) {
        // An error that no retry can fix counts as damage. Otherwise it would block all later
        // batches.
        Err(error) if files::is_lasting(&error) => Ok(unreadable(FormatError::invalid(error))),
        other => other,
    }
}

fn unreadable(error: FormatError) -> Contents {
    Contents { events: 0, upload: Err(error) }
}

fn upload(key: &[u8], body: Bytes) -> Upload {
    let key = String::from_utf8_lossy(key).into_owned();
    Upload { key, body, resume_token: None, sequence: None }
}

fn parse(path: &Path, number: u64) -> io::Result<Contents> {
    let mut scanner = match append_log::open(path, KIND, number)? {
        Opened::Log(scanner) => scanner,
        Opened::Newer(error) => return Ok(unreadable(error)),
        Opened::Version1 => {
            return Ok(of_version_1(&files::read(path)?.into()).unwrap_or_else(unreadable));
        }
    };
    let (mut events, mut key, mut body) = (0, None, None);
    while let Some(record) = scanner.next_record()? {
        events = events.max(record.stamp[0]);
        match &record.key[..] {
            SUMMARY => key = key.or(record.body),
            BATCH => body = record.body,
            _ => {}
        }
    }
    let whole = key.zip(body).map(|(key, body)| upload(&key, body.into()));
    Ok(Contents { events, upload: whole.ok_or(FormatError::Checksum) })
}

/// One envelope: the number of events (8), the key's length (1), the key, and the batch.
fn of_version_1(file: &Bytes) -> Result<Contents, FormatError> {
    let mut fields = Fields(Envelope { version: 1, ..KIND }.open(file)?);
    let (events, key_bytes) = (fields.u64()?, fields.u8()?);
    let key = fields.bytes(key_bytes.into())?;
    Ok(Contents { events, upload: Ok(upload(key, file.slice_ref(fields.0))) })
}

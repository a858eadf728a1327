//! Finds every record of a file, stepping over damage a byte at a time.
//!
//! Damage is rot if a later record says that it had been fsynced. Otherwise it is the first sign
//! of a write that a crash tore. Nothing from there on was acknowledged, so none of it is given.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use super::frame::{HEAD_BYTES, Head, Stamp};

const READ_AHEAD_BYTES: usize = 64 << 10;

/// A record whose head is sound. End markers are among them, with no key.
#[derive(Debug)]
pub struct Record {
    pub offset: u64,
    pub length: u64,
    pub key: Vec<u8>,
    pub stamp: Stamp,
    /// Its meta and data, unless they have rotted.
    pub body: Option<Vec<u8>>,
}

/// Gives the records of a file in order.
#[derive(Debug)]
pub struct Scanner {
    reader: BufReader<File>,
    number: u64,
    offset: u64,
    file_bytes: u64,
    /// Records from the first damage on, until a later one shows that they had been fsynced.
    doubtful: Vec<Record>,
    has_skipped: bool,
    confirmed: VecDeque<Record>,
    end: u64,
    has_losses: bool,
}

impl Scanner {
    /// For the file of this number, whose records begin at `start`.
    pub fn new(mut file: File, number: u64, start: u64) -> io::Result<Self> {
        file.seek(SeekFrom::Start(start))?;
        Ok(Self {
            file_bytes: file.metadata()?.len(),
            reader: BufReader::with_capacity(READ_AHEAD_BYTES, file),
            number,
            offset: start,
            doubtful: Vec::new(),
            has_skipped: false,
            confirmed: VecDeque::new(),
            end: start,
            has_losses: false,
        })
    }

    /// Where the records so far end. At last, the end marker or what a crash tore lies beyond it.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// Whether records that had been fsynced are beyond recognition.
    pub fn has_losses(&self) -> bool {
        self.has_losses
    }

    pub fn next_record(&mut self) -> io::Result<Option<Record>> {
        while self.confirmed.is_empty() && self.offset + HEAD_BYTES as u64 <= self.file_bytes {
            let Some((head, key)) = self.read_head()? else {
                (self.offset, self.has_skipped) = (self.offset + 1, true);
                continue;
            };
            if head.follows_sync {
                self.confirm();
            }
            let mut body = vec![0; head.body_bytes];
            self.reader.read_exact(&mut body)?;
            let (offset, length, stamp) = (self.offset, head.record_bytes(), head.stamp);
            self.offset += length;
            let body = (key.is_empty() || head.matches_body(&body)).then_some(body);
            let is_sound = body.is_some() && self.doubtful.is_empty() && !self.has_skipped;
            let record = Record { offset, length, key, stamp, body };
            match (record.key.is_empty(), head.follows_sync) {
                // The next append takes the place of an end marker.
                (true, true) => {
                    self.confirmed.push_back(record);
                    continue;
                }
                (true, false) => {}
                (false, _) => self.doubtful.push(record),
            }
            if is_sound {
                self.confirm();
            }
        }
        Ok(self.confirmed.pop_front())
    }

    fn confirm(&mut self) {
        self.confirmed.extend(self.doubtful.drain(..));
        self.has_losses |= std::mem::take(&mut self.has_skipped);
        self.end = self.offset;
    }

    /// Reads the head and key of a record, or else moves on by one byte.
    fn read_head(&mut self) -> io::Result<Option<(Head, Vec<u8>)>> {
        let mut bytes = [0; HEAD_BYTES];
        self.reader.read_exact(&mut bytes)?;
        let mut bytes_read = HEAD_BYTES;
        if let Some(head) = Head::parse(bytes)
            && self.offset + head.record_bytes() <= self.file_bytes
        {
            let mut key = vec![0; head.key_bytes];
            self.reader.read_exact(&mut key)?;
            if head.matches((self.number, self.offset), &key) {
                return Ok(Some((head, key)));
            }
            bytes_read += key.len();
        }
        self.reader.seek_relative(1 - bytes_read as i64)?;
        Ok(None)
    }
}

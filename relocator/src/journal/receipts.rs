//! The idempotency keys of stored requests.
//!
//! A key is fsynced in its request's own record. Before that record is deleted, it is copied to
//! the file `receipts`, which is rewritten once most of it has expired.

use std::collections::HashMap;
use std::fs::File;
use std::hash::Hasher;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use epochring_service::{clock, files, lock};
use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::record;
use crate::protocol::Mark;

/// A minute over the hour that is promised.
const KEY_SECONDS: u64 = 3660;

/// An import may be resumed much later.
const MARK_SECONDS: u64 = 30 * 86_400;

const ENTRIES_PER_SWEEP_MIN: usize = 1024;

/// The hash of a key.
type Name = (u64, u64);

/// What a request says of itself, to be told from its retries.
#[derive(Debug, Clone)]
pub(crate) struct Claim {
    pub key: String,
    /// Of its events and its tags.
    pub digest: u32,
    pub mark: Option<Mark>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Issued {
    pub record: u64,
    digest: u32,
    expires: u32,
    pub mark: Option<Box<Mark>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Entry(Name, Issued);

impl Entry {
    pub fn new(claim: &Claim, record: u64) -> Self {
        let lifetime = if claim.mark.is_some() { MARK_SECONDS } else { KEY_SECONDS };
        let expires = (clock::second() + lifetime).try_into().unwrap_or(u32::MAX);
        Self(
            name_of(&claim.key),
            Issued { record, digest: claim.digest, expires, mark: claim.mark.map(Box::new) },
        )
    }
}

impl Issued {
    fn is_live(&self, now: u64) -> bool {
        u64::from(self.expires) > now
    }
}

fn name_of(key: &str) -> Name {
    let mut hasher = SipHasher13::new();
    hasher.write(key.as_bytes());
    hasher.finish128().as_u64()
}

pub(super) enum Verdict {
    New,
    /// It was stored as this record.
    Repeat(u64),
    /// Its key was used for other events.
    Conflict,
    NoRoom,
}

/// The keys in memory.
#[derive(Debug, Clone, Default)]
pub(crate) struct Receipts(Arc<Mutex<HashMap<Name, Issued>>>);

impl Receipts {
    pub fn get(&self, key: &str) -> Option<Issued> {
        lock(&self.0).get(&name_of(key)).filter(|issued| issued.is_live(clock::second())).cloned()
    }
}

/// The keys, as the journal's thread keeps them.
pub(super) struct ReceiptBook {
    pub receipts: Receipts,
    path: PathBuf,
    keys_max: usize,
    unsaved: Vec<Entry>,
    /// The entries in the file, or `None` if its end may be torn.
    saved: Option<usize>,
    /// Expired keys are looked for at this size, and at most once a second.
    sweep_at: usize,
    swept: u64,
}

impl ReceiptBook {
    /// Also returns the first number that no receipt has.
    pub fn load(dir: &Path, keys_max: usize) -> anyhow::Result<(Self, u64)> {
        let (path, receipts) = (dir.join("receipts"), Receipts::default());
        let mut book = Self {
            receipts,
            path: path.clone(),
            keys_max,
            unsaved: Vec::new(),
            saved: None,
            sweep_at: 0,
            swept: 0,
        };
        let (mut next, mut entries) = (0, 0);
        if path.exists() {
            let unread = record::read(&path, |record| {
                (next, entries) = (next.max(record.number + 1), entries + 1);
                record.receipt.into_iter().for_each(|entry| book.remember(entry));
                Ok(())
            })?;
            book.saved = (unread == 0).then_some(entries);
            if unread > 0 {
                tracing::warn!("{unread} bytes of {} are torn or damaged", path.display());
            }
        }
        Ok((book, next))
    }

    pub fn judge(&mut self, claim: &Claim) -> Verdict {
        let Some(issued) = self.receipts.get(&claim.key) else {
            return if self.live() < self.keys_max { Verdict::New } else { Verdict::NoRoom };
        };
        match (&issued.mark, &claim.mark) {
            (None, None) if issued.digest == claim.digest => Verdict::Repeat(issued.record),
            (Some(last), Some(mark)) if mark.id == last.id => Verdict::Repeat(issued.record),
            (Some(last), Some(mark)) if mark.follows == last.id => Verdict::New,
            _ => Verdict::Conflict,
        }
    }

    /// Takes in a receipt whose record is fsynced.
    pub fn issue(&mut self, entry: Entry) {
        self.unsaved.push(entry.clone());
        self.remember(entry);
    }

    fn remember(&mut self, Entry(name, issued): Entry) {
        let mut table = lock(&self.receipts.0);
        if issued.is_live(clock::second())
            && table.get(&name).is_none_or(|known| known.record <= issued.record)
        {
            table.insert(name, issued);
        }
    }

    /// The number of keys, of which some may have expired unless that number is at the limit.
    fn live(&mut self) -> usize {
        let (mut table, now) = (lock(&self.receipts.0), clock::second());
        if table.len() >= self.sweep_at.min(self.keys_max)
            && std::mem::replace(&mut self.swept, now) != now
        {
            table.retain(|_, issued| issued.is_live(now));
            self.sweep_at = table.len() + ENTRIES_PER_SWEEP_MIN.max(table.len() / 8);
        }
        table.len()
    }

    /// Makes every receipt outlast its record.
    pub fn save(&mut self) -> io::Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let encode = |entry: &Entry| record::encode(entry.1.record, Some(entry), &[]).concat();
        let worth_keeping = 2 * self.live() + ENTRIES_PER_SWEEP_MIN;
        let saved = match self.saved.take().filter(|saved| *saved < worth_keeping) {
            Some(saved) => {
                let mut file = File::options().append(true).open(&self.path)?;
                let (length, bytes) =
                    (file.metadata()?.len(), self.unsaved.iter().flat_map(encode));
                if let Err(error) =
                    file.write_all(&Vec::from_iter(bytes)).and_then(|()| file.sync_data())
                {
                    // A full disk has still less room for a rewrite.
                    self.saved = file.set_len(length).ok().map(|()| saved);
                    return Err(error);
                }
                saved + self.unsaved.len()
            }
            None => {
                let table = lock(&self.receipts.0).clone();
                let entries = table.len();
                let bytes =
                    table.into_iter().flat_map(|(name, issued)| encode(&Entry(name, issued)));
                files::replace(&self.path, &Vec::from_iter(bytes))?;
                entries
            }
        };
        self.saved = Some(saved);
        self.unsaved.clear();
        Ok(())
    }
}

//! The idempotency keys of stored requests.
//!
//! A key is fsynced in its request's own record. Before that record is deleted, it is copied to
//! the file `receipts`, which is rewritten once most of it has expired.

use std::collections::{HashMap, HashSet};
use std::hash::Hasher;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use epochring_protocol::events::{Origin, ResumeToken, Sequence};
use epochring_runtime::append_log::{self, Appender, New, Opened};
use epochring_runtime::{clock, lock};
use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::record::KIND;
use super::version_1;

/// A minute over the hour that is promised.
const KEY_SECONDS: u64 = 3660;

const RECEIPT: &[u8] = b"receipt";

/// An import may be resumed much later, and an agent may be down for long.
const RESUME_SECONDS: u64 = 30 * 86_400;

const ENTRIES_PER_SWEEP_MIN: usize = 1024;

/// The hash of a key.
type Name = (u64, u64);

/// What a request says of itself, to be told from its retries.
#[derive(Debug, Clone)]
pub(crate) struct Claim {
    pub key: String,
    /// Of its events and its tags.
    pub digest: u32,
    pub mark: Option<ResumeToken>,
    pub sequence: Option<Sequence>,
    pub overflowed: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Issued {
    pub record: u64,
    digest: u32,
    expires: u32,
    pub mark: Option<Box<ResumeToken>>,
    #[serde(default)]
    sequence: Option<Box<Sequence>>,
    /// The events that were filed under `_overflow`, which a retry cannot work out again.
    #[serde(default)]
    pub overflowed: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Entry(Name, Issued);

impl Entry {
    pub fn new(claim: &Claim, record: u64) -> Self {
        let lifetime = if claim.mark.is_some() { RESUME_SECONDS } else { KEY_SECONDS };
        let expires = (clock::second() + lifetime).try_into().unwrap_or(u32::MAX);
        let (mark, sequence) = (claim.mark.map(Box::new), claim.sequence.map(Box::new));
        let Claim { digest, overflowed, .. } = *claim;
        Self(name_of(&claim.key), Issued { record, digest, expires, mark, sequence, overflowed })
    }

    pub fn origin(&self) -> Option<Origin> {
        self.1.sequence.as_ref()?.origin
    }

    fn encode(&self) -> New<Vec<u8>> {
        (RECEIPT, [0; 2], rmp_serde::to_vec(self).expect("a receipt is plain data"))
    }
}

/// For each agent, the oldest batch that it still holds.
type OldestBatches = HashMap<u64, u64>;

impl Issued {
    /// The key of a batch that its agent may still hold outlasts the hour.
    fn is_live(&self, now: u64, oldest: &OldestBatches) -> bool {
        let is_held = |it: &Sequence| oldest.get(&it.agent).is_none_or(|first| *first <= it.number);
        let extra = if self.sequence.as_deref().is_some_and(is_held) { RESUME_SECONDS } else { 0 };
        u64::from(self.expires) + extra > now
    }
}

fn name_of(key: &str) -> Name {
    let mut hasher = SipHasher13::new();
    hasher.write(key.as_bytes());
    hasher.finish128().as_u64()
}

pub(super) enum Verdict {
    New,
    Repeat(Issued),
    /// Its key was used for other events.
    Conflict,
    NoRoom,
}

/// The keys in memory.
#[derive(Debug, Clone, Default)]
pub(crate) struct Receipts(Arc<Mutex<(HashMap<Name, Issued>, OldestBatches)>>);

impl Receipts {
    pub fn get(&self, key: &str) -> Option<Issued> {
        let (table, oldest) = &*lock(&self.0);
        table.get(&name_of(key)).filter(|issued| issued.is_live(clock::second(), oldest)).cloned()
    }
}

/// The keys, as the journal's thread keeps them.
pub(super) struct ReceiptBook {
    pub receipts: Receipts,
    path: PathBuf,
    keys_max: usize,
    unsaved: Vec<Entry>,
    /// The file and how many entries it has, unless it must be written anew.
    saved: Option<(Appender, usize)>,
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
        let next = if path.exists() { book.read() } else { Ok(0) };
        Ok((book, next.map_err(|error| error.context(path.display().to_string()))?))
    }

    fn read(&mut self) -> anyhow::Result<u64> {
        let (path, mut next, mut entries) = (self.path.clone(), 0, 0);
        let mut take = |entry: Entry| {
            (next, entries) = (next.max(entry.1.record + 1), entries + 1);
            self.remember(entry);
        };
        match append_log::open(&path, KIND, 0)? {
            Opened::Newer(error) => return Err(error.into()),
            Opened::Version1 => version_1::read(&path, |record| {
                record.receipt.into_iter().for_each(&mut take);
                Ok(())
            })?,
            Opened::Log(mut scanner) => {
                let mut is_damaged = false;
                while let Some(record) = scanner.next_record()? {
                    match (&record.key[..], record.body) {
                        (RECEIPT, Some(body)) => take(rmp_serde::from_slice(&body)?),
                        (_, body) => is_damaged |= body.is_none(),
                    }
                }
                if is_damaged || scanner.has_losses() {
                    tracing::error!("{} is damaged, and may have lost keys", path.display());
                } else {
                    self.saved = Some((Appender::resume(&path, 0, scanner.end())?, entries));
                }
            }
        }
        Ok(next)
    }

    pub fn judge(&mut self, claim: &Claim) -> Verdict {
        let Some(issued) = self.receipts.get(&claim.key) else {
            return if self.live() < self.keys_max { Verdict::New } else { Verdict::NoRoom };
        };
        match (&issued.mark, &claim.mark) {
            (None, None) if issued.digest == claim.digest => Verdict::Repeat(issued),
            (Some(last), Some(mark)) if mark.id == last.id => Verdict::Repeat(issued),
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
        let (table, oldest) = &mut *lock(&self.receipts.0);
        if let Some(sequence) = &issued.sequence {
            let known = oldest.entry(sequence.agent).or_default();
            *known = sequence.oldest.max(*known);
        }
        if issued.is_live(clock::second(), oldest)
            && table.get(&name).is_none_or(|known| known.record <= issued.record)
        {
            table.insert(name, issued);
        }
    }

    /// The number of keys, of which some may have expired unless that number is at the limit.
    fn live(&mut self) -> usize {
        let ((table, oldest), now) = (&mut *lock(&self.receipts.0), clock::second());
        if table.len() >= self.sweep_at.min(self.keys_max)
            && std::mem::replace(&mut self.swept, now) != now
        {
            table.retain(|_, issued| issued.is_live(now, oldest));
            let agents = table.values().filter_map(|issued| Some(issued.sequence.as_ref()?.agent));
            let agents = HashSet::<_>::from_iter(agents);
            oldest.retain(|agent, _| agents.contains(agent));
            self.sweep_at = table.len() + ENTRIES_PER_SWEEP_MIN.max(table.len() / 8);
        }
        table.len()
    }

    /// Makes every receipt outlast its record.
    pub fn save(&mut self) -> io::Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let worth_keeping = 2 * self.live() + ENTRIES_PER_SWEEP_MIN;
        self.saved.take_if(|(_, entries)| *entries >= worth_keeping);
        match &mut self.saved {
            Some((file, entries)) => {
                file.append(self.unsaved.iter().map(Entry::encode), [0; 2])?;
                *entries += self.unsaved.len();
            }
            None => {
                let table = lock(&self.receipts.0).0.clone();
                let entries = table.len();
                let records = table.into_iter().map(|(name, issued)| Entry(name, issued).encode());
                let end = append_log::replace(&self.path, (KIND, 0), records)?;
                self.saved = Some((Appender::resume(&self.path, 0, end)?, entries));
            }
        }
        self.unsaved.clear();
        Ok(())
    }
}

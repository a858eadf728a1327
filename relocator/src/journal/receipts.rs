//! Remembers the idempotency keys of accepted requests, so that a retry is not stored again.
//!
//! A key is fsynced in its request's own record. Before that record is deleted, the key is copied
//! to the file `receipts`, which is rewritten once most of its keys have expired.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use epochring_protocol::events::{Origin, ResumeToken, Sequence};
use epochring_runtime::append_log::{self, Appender, New, Opened};
use epochring_runtime::{files, lock};
use serde::{Deserialize, Serialize};
use siphasher::sip128::SipHasher13;

use super::record::KIND;
use super::{NotAccepted, version_1};

/// Users are promised an hour, and this adds a margin.
const KEY_SECONDS: u64 = 3660;

const RECEIPT: &[u8] = b"receipt";

/// An import may be resumed much later, and an agent may be down for long.
const RESUME_SECONDS: u64 = 30 * 86_400;

const ENTRIES_PER_SWEEP_MIN: usize = 1024;

type KeyHash = (u64, u64);

/// A request's idempotency key, and what else tells a retry from a different request.
#[derive(Debug, Clone)]
pub(crate) struct RequestKey {
    pub key: String,
    /// The CRC-32 of the request's events and tags.
    pub digest: u32,
    pub resume_token: Option<ResumeToken>,
    pub sequence: Option<Sequence>,
    pub overflowed: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct KeyReceipt {
    pub record: u64,
    digest: u32,
    expires: u32,
    #[serde(rename = "mark")]
    pub resume_token: Option<Box<ResumeToken>>,
    #[serde(default)]
    sequence: Option<Box<Sequence>>,
    /// How many events got the type `_overflow`. A retry cannot work that out again.
    #[serde(default)]
    pub overflowed: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Entry(KeyHash, KeyReceipt);

impl Entry {
    pub fn new(request: &RequestKey, record: u64, now: u64) -> Self {
        let lifetime = if request.resume_token.is_some() { RESUME_SECONDS } else { KEY_SECONDS };
        let expires = (now + lifetime).try_into().unwrap_or(u32::MAX);
        let RequestKey { digest, overflowed, resume_token, sequence, .. } = *request;
        let (resume_token, sequence) = (resume_token.map(Box::new), sequence.map(Box::new));
        let receipt = KeyReceipt { record, digest, expires, resume_token, sequence, overflowed };
        Self(hash_of(&request.key), receipt)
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

impl KeyReceipt {
    /// The key of an agent's batch lasts longer while the agent may still send that batch again.
    fn is_live(&self, now: u64, oldest: &OldestBatches) -> bool {
        let is_held = |it: &Sequence| oldest.get(&it.agent).is_none_or(|first| *first <= it.number);
        let extra = if self.sequence.as_deref().is_some_and(is_held) { RESUME_SECONDS } else { 0 };
        u64::from(self.expires) + extra > now
    }
}

fn hash_of(key: &str) -> KeyHash {
    SipHasher13::new().hash(key.as_bytes()).as_u64()
}

/// The keys in memory, which the HTTP routes read too.
#[derive(Debug, Clone, Default)]
pub(crate) struct Receipts(Arc<Mutex<(HashMap<KeyHash, KeyReceipt>, OldestBatches)>>);

impl Receipts {
    pub fn get(&self, key: &str, now: u64) -> Option<KeyReceipt> {
        let (table, oldest) = &*lock(&self.0);
        table.get(&hash_of(key)).filter(|receipt| receipt.is_live(now, oldest)).cloned()
    }
}

/// The keys and their file. Only the journal's thread writes them.
#[derive(Default)]
pub(super) struct ReceiptLog {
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

impl ReceiptLog {
    /// Also returns the first record number above those of all receipts.
    pub fn load(dir: &Path, keys_max: usize, now: u64) -> anyhow::Result<(Self, u64)> {
        let path = dir.join("receipts");
        let mut keys = Self { path: path.clone(), keys_max, ..Self::default() };
        let next = if files::metadata(&path).is_ok() { keys.read(now) } else { Ok(0) };
        Ok((keys, next.map_err(|error| error.context(path.display().to_string()))?))
    }

    fn read(&mut self, now: u64) -> anyhow::Result<u64> {
        let (path, mut next, mut entries) = (self.path.clone(), 0, 0);
        let mut take = |entry: Entry| {
            (next, entries) = (next.max(entry.1.record + 1), entries + 1);
            self.remember(entry, now);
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

    /// Returns the first request's receipt if this one is a retry, and `None` if it is new.
    pub fn check(
        &mut self,
        request: &RequestKey,
        now: u64,
    ) -> Result<Option<KeyReceipt>, NotAccepted> {
        let Some(receipt) = self.receipts.get(&request.key, now) else {
            let no_room = NotAccepted::Busy("it remembers as many keys as --key-limit allows");
            return if self.count_live(now) < self.keys_max { Ok(None) } else { Err(no_room) };
        };
        match (&receipt.resume_token, &request.resume_token) {
            (None, None) if receipt.digest == request.digest => Ok(Some(receipt)),
            (Some(last), Some(token)) if token.id == last.id => Ok(Some(receipt)),
            (Some(last), Some(token)) if token.follows == last.id => Ok(None),
            _ => Err(NotAccepted::Conflict),
        }
    }

    /// Adds a receipt whose record is fsynced.
    pub fn insert(&mut self, entry: Entry, now: u64) {
        self.unsaved.push(entry.clone());
        self.remember(entry, now);
    }

    fn remember(&mut self, Entry(hash, receipt): Entry, now: u64) {
        let (table, oldest) = &mut *lock(&self.receipts.0);
        if let Some(sequence) = &receipt.sequence {
            let known = oldest.entry(sequence.agent).or_default();
            *known = sequence.oldest.max(*known);
        }
        if receipt.is_live(now, oldest)
            && table.get(&hash).is_none_or(|known| known.record <= receipt.record)
        {
            table.insert(hash, receipt);
        }
    }

    /// The number of keys. It may include expired ones, unless it is at the limit.
    fn count_live(&mut self, now: u64) -> usize {
        let (table, oldest) = &mut *lock(&self.receipts.0);
        if table.len() >= self.sweep_at.min(self.keys_max)
            && std::mem::replace(&mut self.swept, now) != now
        {
            table.retain(|_, receipt| receipt.is_live(now, oldest));
            let agents = table.values().filter_map(|it| Some(it.sequence.as_ref()?.agent));
            let agents = HashSet::<_>::from_iter(agents);
            oldest.retain(|agent, _| agents.contains(agent));
            self.sweep_at = table.len() + ENTRIES_PER_SWEEP_MIN.max(table.len() / 8);
        }
        table.len()
    }

    /// Saves the new receipts, so that their records can be deleted.
    pub fn save(&mut self, now: u64) -> io::Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let worth_keeping = 2 * self.count_live(now) + ENTRIES_PER_SWEEP_MIN;
        self.saved.take_if(|(_, entries)| *entries >= worth_keeping);
        match &mut self.saved {
            Some((file, entries)) => {
                file.append(self.unsaved.iter().map(Entry::encode), [0; 2])?;
                *entries += self.unsaved.len();
            }
            None => {
                let table = lock(&self.receipts.0).0.clone();
                let entries = table.len();
                let records =
                    table.into_iter().map(|(hash, receipt)| Entry(hash, receipt).encode());
                let end = append_log::replace(&self.path, (KIND, 0), records)?;
                self.saved = Some((Appender::resume(&self.path, 0, end)?, entries));
            }
        }
        self.unsaved.clear();
        Ok(())
    }
}

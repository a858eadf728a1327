//! Knows a file by its content, so that one which was imported under another name is not stored
//! twice.
//!
//! An import's key comes of the file's first item. Files that only start alike, as with a banner,
//! take the keys of their first 2, 4, 8 and so on items. The digests in each key's mark then tell
//! which of them, if any, is this file.

use std::hash::Hasher;

use epochring_intake::Item;
use epochring_relocator::{EventsQuery, Mark};
use siphasher::sip::SipHasher13;

/// So many items are read ahead. Files that agree in as many are taken for one.
const ITEMS_MAX: usize = 4096;

/// Fewer items than this in common with a longer file may be only a banner.
const TELLING_ITEMS_MIN: usize = 16;

/// The digests of a file's items so far. They are the same on every machine and in every release.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Digests {
    pub items: u64,
    /// Of the items before the last, and of that one.
    pub last: (u64, u64),
    /// As a [`Mark`] has them.
    pub early: [u32; 13],
}

impl Digests {
    pub fn add(&mut self, item: &Item<'_>) {
        let mut hasher = SipHasher13::new();
        hasher.write(&item.second.unwrap_or(u64::MAX).to_le_bytes());
        hasher.write(item.source());
        (self.last, self.items) = ((chain(self.last), hasher.finish()), self.items + 1);
        let place = self.items.is_power_of_two().then(|| self.items.ilog2() as usize);
        if let Some(early) = place.and_then(|place| self.early.get_mut(place)) {
            *early = chain(self.last) as u32;
        }
    }
}

fn chain((before, last): (u64, u64)) -> u64 {
    SipHasher13::new().hash([before, last].map(u64::to_le_bytes).as_flattened())
}

/// The first items of a file.
#[derive(Debug, Default)]
pub(super) struct Fingerprint {
    digests: Digests,
    /// The last digests as of each item.
    steps: Vec<(u64, u64)>,
    /// Of the texts of the first 1, 2, 4 and so on. Flags for times do not change these.
    starts: Vec<u64>,
    text: u64,
}

impl Fingerprint {
    pub fn add(&mut self, item: &Item<'_>) {
        let text = SipHasher13::new().hash(item.source());
        self.text = if self.steps.is_empty() { text } else { chain((self.text, text)) };
        self.digests.add(item);
        self.steps.push(self.digests.last);
        self.starts.extend(self.steps.len().is_power_of_two().then_some(self.text));
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn is_complete(&self) -> bool {
        self.steps.len() >= ITEMS_MAX
    }

    /// The key of this path or URL alone. A pipe has no other, and format version 1 had none.
    pub fn key_by_name(&self, name: Option<&str>, query: &EventsQuery) -> String {
        key(name, query, self.starts.first().copied().unwrap_or_default())
    }

    /// The keys that it may have under any name, the first choice first.
    pub fn keys_by_content(&self, query: &EventsQuery) -> impl Iterator<Item = String> {
        self.starts.iter().map(|start| key(Some(""), query, *start))
    }

    /// Whether an earlier import may be of this file. The transfer checks the rest.
    pub fn matches(&self, mark: &Mark) -> bool {
        let count = self.steps.len();
        match (mark.window.1 as usize).checked_sub(1).and_then(|last| self.steps.get(last)) {
            // A file that was still being written may have ended in half a record.
            Some(ours) if mark.is_end && mark.window.1 > 2 => ours.0 == mark.digests.0,
            Some(ours) => *ours == mark.digests,
            None if count < TELLING_ITEMS_MIN => false,
            None => {
                let place = count.ilog2() as usize;
                self.digests.early[place] == mark.early_digests[place]
            }
        }
    }
}

pub(super) fn hash_of_name(name: Option<&str>) -> u64 {
    name.map_or(0, |name| SipHasher13::new().hash(name.as_bytes()))
}

fn key(
    name: Option<&str>,
    EventsQuery { dc, kind, subtype, .. }: &EventsQuery,
    start: u64,
) -> String {
    let text = serde_json::json!([name, dc, kind, subtype, start]).to_string();
    format!("import-{:016x}", SipHasher13::new().hash(text.as_bytes()))
}

//! Recognizes a file by its content, so that it is not stored twice under two names.
//!
//! An import's key is a hash of the file's first record. Different files may start alike, as with a
//! banner, so each also has the keys of its first 2, 4, 8 and so on records. The digests in the
//! resume token under each key then tell which earlier import, if any, was of this file.

use std::hash::Hasher;

use epochring_intake::Item;
use epochring_protocol::events::{EventsQuery, ResumeToken};
use siphasher::sip::SipHasher13;

/// So many items are read ahead. Two files that agree in all of them count as the same file.
const ITEMS_MAX: usize = 4096;

/// Their texts are kept up to this size in all.
const TEXT_BYTES_MAX: usize = 16 << 20;

/// As many as `access.log-2026-03-04.gz` has after `access.log`.
const NAME_ENDINGS_MAX: usize = 4;

/// Fewer items than this in common with a longer file may be only a banner.
const COMMON_ITEMS_MIN: usize = 16;

/// The digests of a file's items so far. They are the same on every machine and in every release.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Digests {
    pub items: u64,
    /// The digest of all items before the last, and the digest of the last.
    pub last: (u64, u64),
    /// The digests of the first 1, 2, 4 and so on items.
    pub early: [u32; 13],
    pub last_text: (u32, u32),
}

impl Digests {
    pub fn add(&mut self, item: &Item<'_>) {
        let mut hasher = SipHasher13::new();
        hasher.write(&item.second.unwrap_or(u64::MAX).to_le_bytes());
        hasher.write(item.source());
        (self.last, self.items) = ((chain(self.last), hasher.finish()), self.items + 1);
        // A record that is cut short may end inside a character, so non-ASCII endings are ignored.
        let end = item.source().iter().rposition(u8::is_ascii_graphic).map_or(0, |last| last + 1);
        self.last_text = text_digest(&item.source()[..end]);
        let index = self.items.is_power_of_two().then(|| self.items.ilog2() as usize);
        if let Some(early) = index.and_then(|index| self.early.get_mut(index)) {
            *early = chain(self.last) as u32;
        }
    }
}

fn text_digest(text: &[u8]) -> (u32, u32) {
    (text.len() as u32, SipHasher13::new().hash(text) as u32)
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
    /// Hashes of the text of the first 1, 2, 4 and so on items. Flags for times do not change them.
    starts: Vec<u64>,
    text: u64,
    texts: Vec<Vec<u8>>,
    text_bytes: usize,
    /// The hash of a table's header, which is not an item but names the fields of each event.
    header: u64,
}

impl Fingerprint {
    pub fn new(columns: &[&str]) -> Self {
        Self { header: SipHasher13::new().hash(columns.join("\0").as_bytes()), ..Self::default() }
    }

    pub fn add(&mut self, item: &Item<'_>) {
        let text = SipHasher13::new().hash(item.source());
        self.text = if self.steps.is_empty() { text } else { chain((self.text, text)) };
        self.digests.add(item);
        self.steps.push(self.digests.last);
        self.text_bytes += item.source().len();
        self.texts.extend((self.text_bytes <= TEXT_BYTES_MAX).then(|| item.source().to_vec()));
        self.starts.extend(self.steps.len().is_power_of_two().then_some(self.text));
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn is_complete(&self) -> bool {
        self.steps.len() >= ITEMS_MAX
    }

    /// The key that depends on the path or URL. Pipes and format version 1 use only this one.
    pub fn key_by_name(&self, name: Option<&str>, query: &EventsQuery) -> String {
        key(name, query, self.starts.first().copied().unwrap_or_default())
    }

    /// The keys that it may have under any name, the first choice first.
    pub fn keys_by_content(&self, query: &EventsQuery) -> impl Iterator<Item = String> {
        self.starts.iter().map(|start| key(Some(""), query, chain((self.header, *start))))
    }

    /// The keys that format version 1 gave it before a rotation added to its name.
    pub fn keys_by_former_names(&self, mut name: &str, query: &EventsQuery) -> Vec<String> {
        let shorter = std::iter::from_fn(|| {
            name = name.rsplit_once(['.', '-']).filter(|(_, end)| !end.contains('/'))?.0;
            Some(self.key_by_name(Some(name), query))
        });
        shorter.take(NAME_ENDINGS_MAX).collect()
    }

    /// Whether an earlier import may be of this file. The transfer checks the rest.
    pub fn matches(&self, token: &ResumeToken) -> bool {
        let count = self.steps.len();
        match (token.window.1 as usize).checked_sub(1).and_then(|last| self.steps.get(last)) {
            Some(ours) if *ours == token.digests => true,
            // A file that was still being written may have ended in half a record.
            Some(ours) => {
                token.is_end
                    && token.window.1 > 2
                    && ours.0 == token.digests.0
                    && self.completes(token)
            }
            None if count < COMMON_ITEMS_MIN => false,
            None => {
                let index = count.ilog2() as usize;
                // A resume token of format version 1 has zeros here.
                [self.digests.early[index], 0].contains(&token.early_digests[index])
            }
        }
    }

    /// Whether the last item of an earlier import may be the start of this file's in that place.
    fn completes(&self, token: &ResumeToken) -> bool {
        let (length, ours) =
            (token.last_text.0 as usize, self.texts.get(token.window.1 as usize - 1));
        let is_start =
            |text: &Vec<u8>| text.get(..length).map(text_digest) == Some(token.last_text);
        length == 0 || ours.is_none_or(is_start)
    }
}

pub(super) fn hash_of_name(name: Option<&str>) -> u64 {
    name.map_or(0, |name| SipHasher13::new().hash(name.as_bytes()))
}

fn key(name: Option<&str>, query: &EventsQuery, start: u64) -> String {
    let EventsQuery { dc, kind, subtype, .. } = query;
    let text = serde_json::json!([name, dc, kind, subtype, start]).to_string();
    format!("import-{:016x}", SipHasher13::new().hash(text.as_bytes()))
}

//! Files events under their tags until their second is sealed. No I/O, and no clock of its own.

use std::borrow::Cow;
use std::collections::HashSet;

use epochring_blob::{FUTURE_SECONDS_MAX, Tags};
use epochring_intake::{Event, Tag};
use foldhash::HashMap;

use crate::Books;

/// The type of events whose own type and subtype were one pair too many.
const OVERFLOW_TYPE: &str = "_overflow";

/// A group this large goes ahead to be compressed, which leaves little to do at the seal. A larger
/// one would compress little better, and a substream has one time limit for a whole chunk.
pub(crate) const GROUP_BYTES_FULL: usize = 1 << 20;

/// The same for tiny events, since a program's cost is mostly for each event.
const GROUP_EVENTS_FULL: u32 = 5_000;

/// Past this, every group goes ahead.
const HELD_BYTES_MAX: usize = 64 << 20;

/// What a group costs beyond its events.
const GROUP_OVERHEAD_BYTES: usize = 1024;

/// Events with the same tags, back to back in the order that they came.
#[derive(Debug)]
pub(crate) struct Group {
    pub tags: Tags,
    pub events: Vec<u8>,
    pub count: u32,
}

pub(crate) struct Collector {
    default_dc: String,
    default_type: String,
    pairs_max: usize,
    /// By their tags as one string of bytes, so that a lookup allocates nothing.
    groups: HashMap<Vec<u8>, Group>,
    lookup_key: Vec<u8>,
    /// The pairs of type and subtype seen since the last seal.
    pairs: HashSet<(String, String)>,
    held_bytes: usize,
    /// Groups that are ready for the sealer.
    pub full: Vec<Group>,
}

impl Collector {
    pub fn new(default_dc: String, default_type: String, pairs_max: usize) -> Self {
        Self {
            default_dc,
            default_type,
            pairs_max,
            groups: HashMap::default(),
            lookup_key: Vec::new(),
            pairs: HashSet::new(),
            held_bytes: 0,
            full: Vec::new(),
        }
    }

    pub fn add(&mut self, event: &Event<'_>, arrival: u64, books: &mut Books) {
        books.accept();
        let epoch = match or_default(event.tags.epoch(), arrival, "bad_epoch", books) {
            epoch if epoch <= arrival + FUTURE_SECONDS_MAX => epoch,
            _ => {
                books.retagged.add("future_epoch", 1);
                arrival
            }
        };
        let [dc, kind, subtype] = event.tags.texts();
        let dc = or_default(dc, Cow::from(&self.default_dc), "bad_dc", books);
        let mut kind = or_default(kind, Cow::from(&self.default_type), "bad_type", books);
        let mut subtype = or_default(subtype, Cow::from(""), "bad_subtype", books);

        spell_key(&mut self.lookup_key, epoch, [&dc, &kind, &subtype]);
        let group = match self.groups.get_mut(&self.lookup_key) {
            Some(group) => group,
            None => {
                let pair = (kind.to_string(), subtype.to_string());
                if self.pairs.len() < self.pairs_max {
                    self.pairs.insert(pair);
                } else if !self.pairs.contains(&pair) {
                    books.retagged.add("too_many_types", 1);
                    (kind, subtype) = (OVERFLOW_TYPE.into(), "".into());
                    spell_key(&mut self.lookup_key, epoch, [&dc, &kind, &subtype]);
                }
                self.groups.entry(self.lookup_key.clone()).or_insert_with(|| {
                    self.held_bytes += GROUP_OVERHEAD_BYTES;
                    let tags =
                        Tags { epoch, dc: dc.into(), kind: kind.into(), subtype: subtype.into() };
                    Group { tags, events: Vec::new(), count: 0 }
                })
            }
        };
        if group.events.len() + event.bytes.len() > GROUP_BYTES_FULL
            || group.count == GROUP_EVENTS_FULL
        {
            // A group that filled once is likely to fill again.
            let buffer = Vec::with_capacity(group.events.capacity().min(GROUP_BYTES_FULL));
            let next = Group { tags: group.tags.clone(), events: buffer, count: 0 };
            self.held_bytes -= group.events.len();
            self.full.push(std::mem::replace(group, next));
        }
        group.events.extend_from_slice(event.bytes);
        group.count += 1;
        self.held_bytes += event.bytes.len();
        if self.held_bytes > HELD_BYTES_MAX {
            self.release(None);
        }
    }

    /// Makes every group full, except those of the epoch that is still open.
    pub fn seal(&mut self, open_epoch: Option<u64>) {
        self.release(open_epoch);
        let pair = |group: &Group| (group.tags.kind.clone(), group.tags.subtype.clone());
        self.pairs = self.groups.values().map(pair).collect();
    }

    fn release(&mut self, except: Option<u64>) {
        let released = self.groups.extract_if(|_, group| Some(group.tags.epoch) != except);
        let mut released: Vec<_> = released.collect();
        // Chunks are numbered in this order, which should not depend on a hash table's.
        released.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        self.full.extend(released.into_iter().map(|(_, group)| group));
        let cost = |group: &Group| GROUP_OVERHEAD_BYTES + group.events.len();
        self.held_bytes = self.groups.values().map(cost).sum();
    }
}

#[inline]
fn or_default<T>(tag: Tag<T>, default: T, reason: &str, books: &mut Books) -> T {
    match tag {
        Tag::Given(value) => value,
        Tag::Missing => default,
        Tag::Unusable => {
            books.retagged.add(reason, 1);
            default
        }
    }
}

#[inline]
fn spell_key(key: &mut Vec<u8>, epoch: u64, texts: [&str; 3]) {
    key.clear();
    key.extend_from_slice(&epoch.to_be_bytes());
    for text in texts {
        key.extend_from_slice(text.as_bytes());
        // No UTF-8 holds this byte.
        key.push(0xff);
    }
}

#[cfg(test)]
mod tests {
    use epochring_intake::{Decoder, Input, Limits, TagFields};

    use super::*;

    const NOW: u64 = 1_700_000_000;

    fn collect(pairs_max: usize, json: &str) -> (Collector, Books) {
        let mut collector = Collector::new("1".into(), "event".into(), pairs_max);
        let mut decoder = Decoder::new(Limits::default(), TagFields::default());
        let (mut input, mut books) = (Input::new(json.as_bytes()), Books::default());
        while let Some(event) = decoder.next(&mut input) {
            collector.add(&event.unwrap(), NOW, &mut books);
        }
        (collector, books)
    }

    /// Each full group as `seconds from now/dc/type/subtype=count`.
    fn take_full(collector: &mut Collector) -> Vec<String> {
        let describe = |Group { tags, count, .. }| {
            format!(
                "{}/{}/{}/{}={count}",
                tags.epoch as i64 - NOW as i64,
                tags.dc,
                tags.kind,
                tags.subtype
            )
        };
        collector.full.drain(..).map(describe).collect()
    }

    #[test]
    fn a_seal_takes_every_epoch_but_the_open_one() {
        let events = r#"{} {"epoch":1699999000} {"epoch":1700000005,"dc":"eu","subtype":"s"} {}"#;
        let (mut collector, _) = collect(10, events);
        collector.seal(Some(NOW));
        assert_eq!(take_full(&mut collector), ["-1000/1/event/=1", "5/eu/event/s=1"]);
        collector.seal(Some(NOW + 1));
        assert_eq!(take_full(&mut collector), ["0/1/event/=2"]);
    }

    #[test]
    fn a_tag_that_cannot_serve_takes_the_default_and_is_counted() {
        let (mut collector, books) = collect(10, r#"{"epoch":3} {"epoch":1700000006} {"type":{}}"#);
        collector.seal(None);
        assert_eq!(take_full(&mut collector), ["0/1/event/=3"]);
        assert_eq!(books.retagged.to_string(), "3 (1 bad_epoch, 1 bad_type, 1 future_epoch)");
    }

    #[test]
    fn pairs_beyond_the_limit_are_kept_under_one_type() {
        let events = r#"{"type":"a"} {"type":"b"} {"type":"c"} {"type":"a","dc":2} {"type":"d"}"#;
        let (mut collector, books) = collect(2, events);
        collector.seal(None);
        assert_eq!(
            take_full(&mut collector),
            ["0/1/_overflow/=2", "0/1/a/=1", "0/1/b/=1", "0/2/a/=1"]
        );
        assert_eq!(books.retagged.to_string(), "2 (2 too_many_types)");
    }

    #[test]
    fn a_full_group_goes_ahead_of_its_seal() {
        let (mut collector, _) = collect(10, &"{}".repeat(GROUP_EVENTS_FULL as usize + 1));
        assert_eq!(take_full(&mut collector), [format!("0/1/event/={GROUP_EVENTS_FULL}")]);
    }
}

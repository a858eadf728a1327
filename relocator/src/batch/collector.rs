//! Groups events by their tags (epoch, DC, type and subtype) until their second is sealed.

use std::borrow::Cow;
use std::fmt::Display;
use std::sync::Arc;

use epochring_blob::{GROUP_BYTES_FULL, GROUP_EVENTS_FULL, REJECTED_TYPE, Tags};
use epochring_intake::{Event, Place, Rejection, Tag};
use epochring_protocol::status::Books;
use epochring_service::rejections::RejectionGate;
use epochring_service::tags::{or_default, settle_epoch};
use foldhash::HashMap;

use super::type_limit::{OVERFLOW_TYPE, TOO_MANY_TYPES, TypeLimit};
use crate::config::RelocatorConfig;
use crate::spool::Span;

/// Above this total, all groups go to the packer without waiting for their seal.
const HELD_BYTES_MAX: usize = 64 << 20;

/// What a group costs beyond its events.
const GROUP_OVERHEAD_BYTES: usize = 1024;

/// Events with the same tags, back to back in the order that they came.
#[derive(Debug)]
pub(crate) struct Group {
    pub tags: Tags,
    pub events: Vec<u8>,
    pub count: u32,
    /// Some of its events have been acknowledged, so the group must not be dropped.
    pub is_acknowledged: bool,
    pub spans: Vec<Span>,
}

impl Group {
    pub fn empty(tags: Tags) -> Self {
        Self { tags, events: Vec::new(), count: 0, is_acknowledged: false, spans: Vec::new() }
    }
}

/// Tags that a sender gave beside an event, such as in the URL. They override the event's own.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct GivenTags<'a> {
    pub epoch: Option<u64>,
    pub dc: Option<&'a str>,
    pub kind: Option<&'a str>,
    pub subtype: Option<&'a str>,
}

/// The defaults and limits that all collectors of a relocator share.
#[derive(Debug)]
pub(crate) struct Rules {
    pub default_dc: String,
    pub default_type: String,
    pub types: TypeLimit,
    pub rejections: RejectionGate,
}

impl Rules {
    pub fn new(config: &RelocatorConfig) -> Self {
        Self {
            default_dc: config.dc.clone(),
            default_type: config.kind.clone(),
            types: TypeLimit::new(config.type_limit),
            rejections: RejectionGate::new(config.rejected_rate),
        }
    }
}

pub(crate) struct Collector {
    rules: Arc<Rules>,
    groups: Groups,
    /// How many new pairs of type and subtype this collector has seen since the last seal.
    new_pairs: usize,
}

#[derive(Default)]
struct Groups {
    /// Keyed by the tags as one byte string, so that a lookup allocates nothing.
    open: HashMap<Vec<u8>, Group>,
    lookup_key: Vec<u8>,
    held_bytes: usize,
    full: Vec<Group>,
}

impl Collector {
    pub fn new(rules: Arc<Rules>) -> Self {
        Self { rules, groups: Groups::default(), new_pairs: 0 }
    }

    #[inline]
    pub fn add(
        &mut self,
        event: &Event<'_>,
        given: GivenTags<'_>,
        arrival: u64,
        books: &mut Books,
    ) {
        books.accept(1);
        let epoch = settle_epoch(event, given.epoch, arrival, books);
        let [dc, kind, subtype] = event.tags.texts();
        let kind = match overridden(kind, given.kind) {
            Tag::Given(kind) if kind == REJECTED_TYPE => Tag::Unusable,
            kind => kind,
        };
        let (dc, subtype) = (overridden(dc, given.dc), overridden(subtype, given.subtype));
        let dc = or_default(dc, Cow::from(&self.rules.default_dc), "bad_dc", books);
        let kind = or_default(kind, Cow::from(&self.rules.default_type), "bad_type", books);
        let subtype = or_default(subtype, Cow::from(""), "bad_subtype", books);
        let allows = || {
            let is_allowed =
                self.rules.types.allows((&kind, &subtype), arrival, &mut self.new_pairs);
            books.retagged.add(TOO_MANY_TYPES, (!is_allowed).into());
            is_allowed
        };
        self.groups.append(epoch, [&dc, &kind, &subtype], (event.bytes, 1), allows);
    }

    /// Adds or rejects an item of a datagram or a stream.
    #[inline]
    pub fn take(
        &mut self,
        decoded: Result<Event<'_>, Rejection<'_>>,
        origin: impl Display,
        arrival: u64,
        books: &mut Books,
    ) {
        match decoded {
            Ok(event) => self.add(&event, GivenTags::default(), arrival, books),
            Err(rejection) => self.reject(rejection, origin, None, arrival, books),
        }
    }

    /// Counts a rejection, and keeps it if there have not been too many.
    pub fn reject(
        &mut self,
        rejection: Rejection<'_>,
        origin: impl Display,
        place: Option<Place>,
        arrival: u64,
        books: &mut Books,
    ) {
        if let Some(event) = self.rules.rejections.pass(rejection, origin, place, books) {
            self.keep_rejected(&event, arrival);
        }
    }

    /// The same for input that an agent or import has already rejected and wrapped in an event.
    pub fn reject_for_sender(&mut self, event: &[u8], arrival: u64, books: &mut Books) {
        books.reject("by_sender");
        if self.rules.rejections.has_room(event.len(), books) {
            self.keep_rejected(event, arrival);
        }
    }

    fn keep_rejected(&mut self, event: &[u8], arrival: u64) {
        let texts = [&self.rules.default_dc, REJECTED_TYPE, ""];
        self.groups.append(arrival, texts, (event, 1), || true);
    }

    /// Adds a group from another collector, which has counted its events and chosen their tags. The
    /// sender has been told those tags, so the type limit is not applied again.
    pub fn merge(&mut self, group: &Group) {
        let Tags { epoch, dc, kind, subtype } = &group.tags;
        let merged =
            self.groups.append(*epoch, [dc, kind, subtype], (&group.events, group.count), || true);
        merged.is_acknowledged |= group.is_acknowledged;
        let before = merged.count - group.count;
        merged.spans.extend(group.spans.iter().map(|span| span.after(before)));
    }

    /// Takes the groups that are ready for the packer.
    pub fn take_full(&mut self) -> Vec<Group> {
        std::mem::take(&mut self.groups.full)
    }

    /// How many groups it holds, full or not.
    pub fn len(&self) -> usize {
        self.groups.open.len() + self.groups.full.len()
    }

    /// Makes every group full, except those of the epoch that is still open.
    pub fn seal(&mut self, open_epoch: Option<u64>) {
        self.groups.release(open_epoch);
        self.new_pairs = 0;
    }
}

impl Groups {
    #[inline]
    fn append(
        &mut self,
        epoch: u64,
        texts: [&str; 3],
        (events, count): (&[u8], u32),
        allows: impl FnOnce() -> bool,
    ) -> &mut Group {
        if self.held_bytes > HELD_BYTES_MAX {
            self.release(None);
        }
        write_key(&mut self.lookup_key, epoch, texts);
        if !self.open.contains_key(&self.lookup_key) {
            self.open_group(epoch, if allows() { texts } else { [texts[0], OVERFLOW_TYPE, ""] });
        }
        let group = self.open.get_mut(&self.lookup_key).expect("it has just been opened");
        let overflows = group.events.len() + events.len() > GROUP_BYTES_FULL
            || group.count + count > GROUP_EVENTS_FULL;
        if overflows && group.count > 0 {
            // A group that filled once is likely to fill again.
            let buffer = Vec::with_capacity(group.events.capacity().min(GROUP_BYTES_FULL));
            let next = Group { events: buffer, ..Group::empty(group.tags.clone()) };
            self.held_bytes -= group.events.len();
            self.full.push(std::mem::replace(group, next));
        }
        group.events.extend_from_slice(events);
        group.count += count;
        self.held_bytes += events.len();
        group
    }

    /// Creates the group of these tags if need be, and leaves its key in `lookup_key`.
    #[inline(never)]
    fn open_group(&mut self, epoch: u64, [dc, kind, subtype]: [&str; 3]) {
        write_key(&mut self.lookup_key, epoch, [dc, kind, subtype]);
        self.open.entry(self.lookup_key.clone()).or_insert_with(|| {
            self.held_bytes += GROUP_OVERHEAD_BYTES;
            let tags = Tags { epoch, dc: dc.into(), kind: kind.into(), subtype: subtype.into() };
            Group::empty(tags)
        });
    }

    fn release(&mut self, except: Option<u64>) {
        let released = self.open.extract_if(|_, group| Some(group.tags.epoch) != except);
        let mut released: Vec<_> = released.collect();
        // Chunks are numbered in this order, which should not depend on a hash table's.
        released.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        self.full.extend(released.into_iter().map(|(_, group)| group));
        let cost = |group: &Group| GROUP_OVERHEAD_BYTES + group.events.len();
        self.held_bytes = self.open.values().map(cost).sum();
    }
}

#[inline]
fn overridden<'a>(own: Tag<Cow<'a, str>>, given: Option<&'a str>) -> Tag<Cow<'a, str>> {
    given.map_or(own, |given| Tag::Given(given.into()))
}

#[inline]
fn write_key(key: &mut Vec<u8>, epoch: u64, texts: [&str; 3]) {
    key.clear();
    key.extend_from_slice(&epoch.to_be_bytes());
    for text in texts {
        key.extend_from_slice(text.as_bytes());
        // This byte never occurs in UTF-8, so it is a safe separator.
        key.push(0xff);
    }
}

#[cfg(test)]
mod tests {
    use epochring_intake::{Decoder, Input, Limits, TagFields};

    use super::*;

    const NOW: u64 = 1_700_000_000;

    fn collect(pairs_max: usize, json: &str) -> (Collector, Books) {
        let (default_dc, default_type, rejections) =
            ("1".into(), "event".into(), RejectionGate::new(0));
        let types = TypeLimit::new(pairs_max);
        let mut collector =
            Collector::new(Arc::new(Rules { default_dc, default_type, types, rejections }));
        let mut decoder = Decoder::new(Limits::default(), TagFields::default());
        let (mut input, mut books) = (Input::new(json.as_bytes()), Books::default());
        while let Some(event) = decoder.next(&mut input) {
            collector.add(&event.unwrap(), GivenTags::default(), NOW, &mut books);
        }
        (collector, books)
    }

    /// Each full group as `seconds from now/dc/type/subtype=count`.
    fn take_full(collector: &mut Collector) -> Vec<String> {
        let describe = |Group { tags: Tags { epoch, dc, kind, subtype }, count, .. }| {
            format!("{}/{dc}/{kind}/{subtype}={count}", epoch as i64 - NOW as i64)
        };
        collector.take_full().into_iter().map(describe).collect()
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
        let groups = take_full(&mut collector);
        assert_eq!(groups, ["0/1/_overflow/=2", "0/1/a/=1", "0/1/b/=1", "0/2/a/=1"]);
        assert_eq!(books.retagged.to_string(), "2 (2 too_many_types)");
    }

    #[test]
    fn a_full_group_goes_ahead_of_its_seal() {
        let (mut collector, _) = collect(10, &"{}".repeat(GROUP_EVENTS_FULL as usize + 1));
        assert_eq!(take_full(&mut collector), [format!("0/1/event/={GROUP_EVENTS_FULL}")]);
    }
}

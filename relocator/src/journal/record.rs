//! One request in a file of the journal.
//!
//! It is two records of an append-only log: its events, and then a summary of them. Damage to
//! either leaves the other, so a loss can be counted and its seconds named. Both are stamped with
//! the request's number, and with how many events the file holds before it.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use epochring_blob::envelope::Envelope;
use epochring_blob::{FormatError, Tags};
use epochring_runtime::append_log::{self, New, Opened};
use epochring_runtime::files;
use serde::{Deserialize, Serialize};

use super::receipts::Entry;
use super::version_1;
use crate::batch::Group;

pub(super) const KIND: Envelope = Envelope { name: "journal", magic: *b"ERJL", version: 2 };
const EVENTS: &[u8] = b"events";
const SUMMARY: &[u8] = b"summary";

/// The events record holds this as a MessagePack array, followed by the events of each group.
#[derive(Serialize, Deserialize)]
struct Head {
    number: u64,
    receipt: Option<Entry>,
    /// For each group: its tags, its number of events, and its size in bytes.
    groups: Vec<(Tags, u32, u32)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Summary {
    /// For each group: its tags and its number of events.
    pub groups: Vec<(Tags, u32)>,
    pub receipt: Option<Entry>,
}

pub(super) struct Record {
    pub number: u64,
    pub receipt: Option<Entry>,
    pub groups: Vec<Group>,
}

pub(super) enum Found {
    Whole(Record),
    /// One or more requests are damaged, and this is the number of the last.
    Lost(u64, Summary),
}

pub(super) fn events_in(groups: &[Group]) -> u64 {
    groups.iter().map(|group| u64::from(group.count)).sum()
}

pub(super) fn encode(
    stamp @ [number, _]: append_log::Stamp,
    receipt: Option<&Entry>,
    groups: &[Group],
) -> [New<Vec<u8>>; 2] {
    let list = |group: &Group| (group.tags.clone(), group.count, group.events.len() as u32);
    let head =
        Head { number, receipt: receipt.cloned(), groups: groups.iter().map(list).collect() };
    let head = rmp_serde::to_vec(&head).expect("a head is plain data");
    let parts = [&head[..]].into_iter().chain(groups.iter().map(|group| &group.events[..]));
    let counts = groups.iter().map(|group| (group.tags.clone(), group.count)).collect();
    let summary = Summary { groups: counts, receipt: receipt.cloned() };
    let summary = rmp_serde::to_vec(&summary).expect("a summary is plain data");
    [(EVENTS, stamp, Vec::from_iter(parts).concat()), (SUMMARY, stamp, summary)]
}

pub(super) fn decode(mut rest: &[u8]) -> Result<Record, FormatError> {
    let Head { number, receipt, groups } =
        rmp_serde::from_read(&mut rest).map_err(FormatError::invalid)?;
    let group = |(tags, count, bytes): (Tags, u32, u32)| {
        let events = rest.split_off(..bytes as usize).ok_or(FormatError::Truncated)?.to_vec();
        Ok(Group { events, count, is_acknowledged: true, ..Group::empty(tags) })
    };
    Ok(Record { number, receipt, groups: groups.into_iter().map(group).collect::<Result<_, _>>()? })
}

/// Visits a file's requests within `numbers`, which ends at `u64::MAX` for the newest file. Returns
/// the number after the last request.
pub(super) fn read(
    path: &Path,
    numbers: Range<u64>,
    visit: impl FnMut(Found) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    let written = files::metadata(path)?.mtime().try_into().unwrap_or(0);
    let mut reader = Reader { numbers, events: 0, written, visit };
    match append_log::open(path, KIND, reader.numbers.start)? {
        Opened::Newer(error) => return Err(error.into()),
        Opened::Version1 => version_1::read(path, |record| {
            reader.skip_to(record.number, None)?;
            reader.emit(Found::Whole(record))
        })?,
        Opened::Log(mut scanner) => {
            while let Some(record) = scanner.next_record()? {
                let [number, events_before] = record.stamp;
                reader.skip_to(number, Some(events_before))?;
                match (&record.key[..], record.body) {
                    (EVENTS, Some(body)) => reader.emit(Found::Whole(decode(&body)?))?,
                    (SUMMARY, Some(body)) if number >= reader.numbers.start => {
                        reader.emit(Found::Lost(number, rmp_serde::from_slice(&body)?))?;
                    }
                    _ => {}
                }
            }
        }
    }
    // The next file's name says how many requests this one had.
    if reader.numbers.end < u64::MAX {
        reader.skip_to(reader.numbers.end, None)?;
    }
    Ok(reader.numbers.start)
}

struct Reader<V> {
    /// The request numbers that are still to come.
    numbers: Range<u64>,
    /// The events of the requests so far.
    events: u64,
    /// The second of the file's last write.
    written: u64,
    visit: V,
}

impl<V: FnMut(Found) -> anyhow::Result<()>> Reader<V> {
    fn emit(&mut self, found: Found) -> anyhow::Result<()> {
        let (number, events) = match &found {
            Found::Whole(record) => (record.number, events_in(&record.groups)),
            Found::Lost(number, lost) => (*number, lost.groups.iter().map(|it| it.1 as u64).sum()),
        };
        if !self.numbers.contains(&number) {
            return Ok(());
        }
        (self.numbers.start, self.events) = (number + 1, self.events + events);
        (self.visit)(found)
    }

    /// Reports the requests before `number` that left no trace. Their tags are unknown, so the loss
    /// is dated at the file's last write, which is close to the epoch of most events.
    fn skip_to(&mut self, number: u64, events_before: Option<u64>) -> anyhow::Result<()> {
        let number = number.min(self.numbers.end);
        let requests @ 1.. = number.saturating_sub(self.numbers.start) else { return Ok(()) };
        let events = events_before.map_or(requests, |before| before.saturating_sub(self.events));
        let [dc, kind, subtype] = Default::default();
        let tags = Tags { epoch: self.written, dc, kind, subtype };
        let groups = vec![(tags, events.try_into().unwrap_or(u32::MAX))];
        self.emit(Found::Lost(number - 1, Summary { groups, receipt: None }))
    }
}

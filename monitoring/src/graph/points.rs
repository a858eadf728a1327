//! A graph's points in the store: a value for each second, minute, hour and day that has events.

use std::collections::BTreeMap;

use epochring_blob::envelope::{Envelope, Fields};
use epochring_blob::{Codec, Compressor, FormatError, bucket};
use epochring_runtime::clock;
use epochring_runtime::task::{block_in_place, block_unless};
use epochring_store::{KeyRange, Lookup, Put, Store, StoreError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::checkpoint::Fenced;
use super::{Graph, Point, Ranking};
use crate::jobs::{Entry, Error, require};

/// Fewer bytes of points are quicker to unpack than to hand to another thread.
const INLINE_BYTES_MAX: usize = 2 << 10;

const ENVELOPE: Envelope = Envelope { name: "graph record", magic: *b"ERGR", version: 2 };
/// Records of version 1 lack the last fields, and otherwise read the same.
const ENVELOPE_1: Envelope = Envelope { version: 1, ..ENVELOPE };
const UNPACKED_BYTES_MAX: usize = 1 << 30;

/// The length of a point in seconds, and its bucket. A point longer than a second is a *roll-up*.
pub(super) const TIERS: [(u64, &str); 4] = [
    (1, bucket::GRAPH_SECONDS),
    (60, bucket::GRAPH_MINUTES),
    (3600, bucket::GRAPH_HOURS),
    (86_400, bucket::GRAPH_DAYS),
];

/// Bounds the memory of one call, in which a point may have a sketch for each series.
pub(crate) const KEYS_PER_CALL: usize = 256;

/// Alerts read slots this recent every second, so their roll-ups are not checked for expiry.
const RECENT_SECONDS: u64 = 8;

/// Checks the length of a slot, which must be made of few points.
pub(crate) fn check_every(seconds: u64) -> Result<(), Error> {
    let fits = |(length, _): &(u64, _)| {
        seconds.is_multiple_of(*length) && (1..=60).contains(&(seconds / length))
    };
    require(TIERS.iter().any(fits), "a slot is 1 to 60 whole seconds, minutes, hours or days")
}

pub(super) fn key(graph: &Entry<Graph>, number: u64) -> String {
    format!("{}:{number:013}", graph.id)
}

pub(super) fn pack(record: &impl Serialize) -> Result<Vec<u8>, Error> {
    thread_local! {
        /// Reused, since a new one costs more than a small record does.
        static COMPRESSOR: std::cell::Cell<Option<Compressor>> = const { std::cell::Cell::new(None) };
    }
    let pack = || {
        let unpacked = rmp_serde::to_vec(record).map_err(std::io::Error::other)?;
        let mut compressor = COMPRESSOR.take().map_or_else(|| Compressor::new(Codec::Zstd), Ok)?;
        let body = compressor.compress_fast(&unpacked)?.to_vec();
        COMPRESSOR.set(Some(compressor));
        std::io::Result::Ok(ENVELOPE.wrap(body.len() + 4, |out| {
            out.extend((unpacked.len() as u32).to_le_bytes());
            out.extend(body);
        }))
    };
    pack().map_err(|error| Error::Outside(format!("cannot encode a point: {error}")))
}

pub(super) fn unpack<T: DeserializeOwned>(record: &[u8]) -> Result<T, FormatError> {
    let mut fields =
        Fields(ENVELOPE.open(record).or_else(|error| ENVELOPE_1.open(record).or(Err(error)))?);
    let unpacked = match fields.u32()? as usize {
        bytes @ ..=UNPACKED_BYTES_MAX => Codec::Zstd.decompress(fields.0, bytes)?,
        _ => return Err(FormatError::invalid("it is larger than a graph record may be")),
    };
    rmp_serde::from_slice(&unpacked).map_err(FormatError::invalid)
}

pub(super) fn put(graph: &Entry<Graph>, slot: (u64, u64), point: &Point) -> Result<Put, Error> {
    let (length, start) = slot;
    let (_, bucket) = TIERS.into_iter().find(|it| it.0 == length).expect("a point is of a tier");
    Ok(Put::new(bucket, key(graph, start), pack(point)?))
}

/// The outcome of reading one slot.
#[derive(Debug, Clone)]
pub(crate) enum Found {
    Point(Point),
    /// It had no events.
    Empty,
    /// It may have had events, but its point has expired.
    Expired,
    Damaged(StoreError),
}

impl Found {
    /// The point, or why it is unknown.
    pub fn into_point(self) -> Result<Point, String> {
        match self {
            Self::Point(point) => Ok(point),
            Self::Empty => Ok(Point::default()),
            Self::Expired => Err("a slot has expired".into()),
            Self::Damaged(error) => Err(error.to_string()),
        }
    }
}

/// Reads points, and tells those that have expired from those that never were.
pub(crate) struct Reader<'a> {
    store: &'a dyn Store,
    graph: &'a Entry<Graph>,
    fenced: &'a Fenced,
    /// The step being written. The parts that it adds do not count as expired.
    pub(super) step: Option<u64>,
    /// The parts of the roll-ups that were read, by tier and start, where they are known.
    filled: BTreeMap<(usize, u64), Option<u64>>,
    watermark: Option<u64>,
}

impl<'a> Reader<'a> {
    pub fn new(store: &'a dyn Store, graph: &'a Entry<Graph>, fenced: &'a Fenced) -> Self {
        Self { store, graph, fenced, step: None, filled: BTreeMap::new(), watermark: None }
    }

    /// The slots that begin at `starts`, in order, each `length` seconds long. A slot is expired
    /// or damaged if any of its points is.
    pub async fn slots(&mut self, starts: &[u64], length: u64) -> Result<Vec<Found>, StoreError> {
        let fits = |(part, _): &(u64, _)| {
            starts.iter().chain([&length]).all(|it| it.is_multiple_of(*part))
        };
        let (tier, ranking) =
            (TIERS.iter().rposition(fits).unwrap_or(0), Ranking::of(&self.graph.definition));
        let part = TIERS[tier].0;
        let parts = |(index, start)| (0..length / part).map(move |n| (index, start + n * part));
        let (indexes, parts): (Vec<_>, Vec<_>) = starts.iter().enumerate().flat_map(parts).unzip();
        let mut slots = vec![Found::Empty; starts.len()];
        for (indexes, parts) in indexes.chunks(KEYS_PER_CALL).zip(parts.chunks(KEYS_PER_CALL)) {
            let found = self.points(tier, parts).await?;
            block_in_place(|| {
                for (&index, found) in indexes.iter().zip(found) {
                    match (&mut slots[index], found) {
                        (Found::Point(slot), Found::Point(point)) => slot.merge(&point, ranking),
                        (Found::Damaged(_), _)
                        | (_, Found::Empty)
                        | (Found::Expired, Found::Point(_)) => {}
                        (slot, found) => *slot = found,
                    }
                }
            });
        }
        Ok(slots)
    }

    /// The points of one tier that begin at `starts`, which are in order.
    pub(super) async fn points(
        &mut self,
        tier: usize,
        starts: &[u64],
    ) -> Result<Vec<Found>, StoreError> {
        let mut found = self.fetch(tier, starts).await?;
        let missing = starts.iter().zip(&found).filter(|(_, it)| matches!(it, Found::Empty));
        // The roll-up tells whether a missing point has expired. Days and new points never have.
        let recent = clock::second().saturating_sub(RECENT_SECONDS);
        let missing = Vec::from_iter(missing.map(|it| *it.0).filter(|start| *start < recent));
        if let (Some(&(whole, _)), [_, ..]) = (TIERS.get(tier + 1), &missing[..]) {
            let mut unread = Vec::from_iter(missing.iter().map(|start| start - start % whole));
            unread.dedup();
            unread.retain(|start| !self.filled.contains_key(&(tier + 1, *start)));
            if !unread.is_empty() {
                Box::pin(self.points(tier + 1, &unread)).await?;
            }
            let mut suspects = Vec::new();
            for start in missing {
                let has_expired = match self.filled[&(tier + 1, start - start % whole)] {
                    Some(filled) => filled & 1 << (start % whole / TIERS[tier].0) != 0,
                    None => start < self.watermark().await?,
                };
                suspects.extend(has_expired.then_some(start));
            }
            // A step may have written the roll-up and the point since the first look.
            if !suspects.is_empty() {
                for (start, again) in suspects.iter().zip(self.fetch(tier, &suspects).await?) {
                    let index = starts.partition_point(|it| it < start);
                    found[index] =
                        if matches!(again, Found::Empty) { Found::Expired } else { again };
                }
            }
        }
        for (&start, found) in starts.iter().zip(&found).filter(|_| tier > 0) {
            let filled = match found {
                Found::Point(Point { parts: Some(parts), step, .. }) => {
                    Some(if self.step == Some(*step) { parts.filled_before } else { parts.filled })
                }
                Found::Point(_) | Found::Damaged(_) => None,
                Found::Empty => Some(0),
                Found::Expired => Some(u64::MAX),
            };
            self.filled.insert((tier, start), filled);
        }
        Ok(found)
    }

    async fn fetch(&self, tier: usize, starts: &[u64]) -> Result<Vec<Found>, StoreError> {
        let ((length, bucket), graph) = (TIERS[tier], self.graph);
        let keys = Vec::from_iter(starts.iter().map(|&start| key(graph, start)));
        let lookups = self.store.get_many(bucket, &keys).await?;
        let bytes = |it: &Lookup| if let Lookup::Found(value) = it { value.data.len() } else { 1 };
        let bytes: usize = lookups.iter().map(bytes).sum();
        let decode = |((&start, key), lookup): ((_, &String), Lookup)| {
            let fenced = self.fenced.get(&(length, start));
            match (lookup.decode(bucket, key, |record| unpack::<Point>(record)), fenced) {
                (Ok(Some(stored)), Some(fenced)) if stored.step < fenced.step => {
                    Found::Point(fenced.clone())
                }
                (Ok(stored), _) => stored.map_or(Found::Empty, Found::Point),
                (Err(damage), _) => Found::Damaged(damage),
            }
        };
        Ok(block_unless(bytes <= INLINE_BYTES_MAX, || {
            starts.iter().zip(&keys).zip(lookups).map(decode).collect()
        }))
    }

    async fn watermark(&mut self) -> Result<u64, StoreError> {
        match self.watermark {
            Some(known) => Ok(known),
            None => Ok(*self.watermark.insert(self.store.watermark().await?.listings)),
        }
    }
}

/// The first slot from `start` on that has a point.
pub(crate) async fn next_filled(
    store: &dyn Store,
    graph: &Entry<Graph>,
    start: u64,
    length: u64,
) -> Result<Option<u64>, StoreError> {
    let (_, bucket) =
        TIERS.into_iter().rfind(|(part, _)| length.is_multiple_of(*part)).unwrap_or(TIERS[0]);
    let range = KeyRange { start: key(graph, start), ..KeyRange::under(&graph.id) };
    let first = store.list_page(bucket, &range).await?.first().and_then(|key| number_of(key));
    Ok(first.map(|second| second / length * length))
}

fn number_of(key: &str) -> Option<u64> {
    key.rsplit(':').next()?.parse().ok()
}

/// The change record of a step: the seconds that it changed after they were complete.
pub(super) fn change(graph: &Entry<Graph>, step: u64, seconds: &[u64]) -> Result<Put, Error> {
    Ok(Put::new(bucket::GRAPH_CHANGES, key(graph, step), pack(&seconds)?))
}

/// The first change records after the step `after`, up to the step `through`, by step.
pub(crate) async fn changes(
    store: &dyn Store,
    graph: &Entry<Graph>,
    after: u64,
    through: u64,
) -> Result<BTreeMap<u64, Result<Vec<u64>, StoreError>>, StoreError> {
    let range = KeyRange { start: key(graph, after + 1), end: Some(key(graph, through + 1)) };
    let mut keys = store.list_page(bucket::GRAPH_CHANGES, &range).await?;
    keys.truncate(KEYS_PER_CALL);
    let found = store.get_many(bucket::GRAPH_CHANGES, &keys).await?;
    let read = |(key, lookup): (&String, Lookup)| {
        let seconds = lookup.decode(bucket::GRAPH_CHANGES, key, |record| unpack(record));
        Some((number_of(key)?, seconds.map(Option::unwrap_or_default)))
    };
    Ok(keys.iter().zip(found).filter_map(read).collect())
}

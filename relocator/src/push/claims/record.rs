//! The stored format of a claim, and the rule for which events several claims cover. No I/O.

use std::collections::BTreeMap;

use bytes::Bytes;
use epochring_blob::block::BlockName;
use epochring_blob::envelope::Envelope;
use epochring_blob::{CellId, ChunkKey, FormatError, Tags};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use crate::spool::{SealedChunk, Span};

const ENVELOPE: Envelope = Envelope { name: "claim", magic: *b"ERCL", version: 1 };

/// A value in the bucket `batch-claims`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Record {
    Claim(Claim),
    /// The key of the claim, where a seal's batches belong under several keys.
    See(String),
}

/// The agents' events that one seal has stored.
#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    pub cell: CellId,
    pub second: u64,
    /// The chunks that hold them, which the store has by now.
    pub chunks: Vec<ChunkKey>,
    pub batches: Batches,
    /// The same for packs, each with its head.
    #[serde(default)]
    pub packs: Vec<(BlockName, Bytes)>,
}

/// Keyed by batch id.
pub(super) type Batches = BTreeMap<u64, Parts>;

/// How much of one batch a seal has. It may be only a part, since a batch can be split over two
/// seals and a chunk can be damaged.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Parts {
    batch_events: u32,
    /// Numbers of events, keyed by [`part_of`] their tags.
    events: BTreeMap<u64, u32>,
}

/// A hash of the tags without the DC, which often differs between relocators.
fn part_of(Tags { epoch, kind, subtype, .. }: &Tags) -> u64 {
    SipHasher13::new().hash(format!("{epoch}\0{kind}\0{subtype}").as_bytes())
}

pub(super) fn batches_in(chunks: &[SealedChunk]) -> Batches {
    let mut batches = Batches::new();
    for chunk in chunks {
        for span in &chunk.spans {
            let parts = batches.entry(span.origin.id).or_default();
            parts.batch_events = span.batch_events;
            *parts.events.entry(part_of(chunk.key.tags())).or_default() += span.events();
        }
    }
    batches
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        let payload = rmp_serde::to_vec(self).expect("a claim is plain data");
        ENVELOPE.wrap(payload.len(), |record| record.extend(&payload))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        rmp_serde::from_slice(ENVELOPE.open(bytes)?).map_err(FormatError::invalid)
    }
}

/// What other seals have claimed of some batches: for each batch, what each cell has of it.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Claimed(BTreeMap<u64, BTreeMap<CellId, Parts>>);

impl Claimed {
    pub fn add(&mut self, cell: &CellId, batch: u64, parts: Parts) {
        let known = self.0.entry(batch).or_default().entry(cell.clone()).or_default();
        known.batch_events = parts.batch_events;
        for (part, events) in parts.events {
            let most = known.events.entry(part).or_default();
            *most = events.max(*most);
        }
    }

    /// Whether a span's events are surely stored. `own` is what the span's seal has.
    pub fn has(&self, own: &Batches, tags: &Tags, span: &Span) -> bool {
        let (id, part) = (span.origin.id, part_of(tags));
        let covers = |other: &Parts| {
            // A whole batch counts whatever tags it got, since those can differ between relocators.
            let is_whole = other.events.values().sum::<u32>() >= other.batch_events;
            is_whole || other.events.get(&part).is_some_and(|it| *it >= own[&id].events[&part])
        };
        self.0.get(&id).is_some_and(|cells| cells.values().any(covers))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use epochring_protocol::events::Origin;

    /// Chunks of one batch of ten events, each as its epoch and its events.
    fn chunks(parts: &[(u64, u32)]) -> Vec<SealedChunk> {
        let origin = Origin { id: 7, first_sent: 0, is_contested: false };
        let chunk = |&(epoch, events): &(u64, u32)| {
            let tags = Tags { epoch, dc: "1".into(), kind: "a".into(), subtype: String::new() };
            let spans = vec![Span { origin, batch_events: 10, start: 0, end: events }];
            let key = ChunkKey::new(tags, &CellId::new("r", 0), 0);
            SealedChunk { key, events, bytes: Default::default(), spans }
        };
        parts.iter().map(chunk).collect()
    }

    /// Which chunks of a seal with four and six events these seals of another cell cover.
    fn covered(seals: &[&[(u64, u32)]]) -> Vec<bool> {
        let (own, mut claimed) = (chunks(&[(1, 4), (2, 3), (2, 3)]), Claimed::default());
        for (id, parts) in seals.iter().flat_map(|seal| batches_in(&chunks(seal))) {
            claimed.add(&CellId::new("other", 0), id, parts);
        }
        own.iter().map(|it| claimed.has(&batches_in(&own), it.key.tags(), &it.spans[0])).collect()
    }

    #[test]
    fn only_what_another_surely_has_is_left_out() {
        assert_eq!(covered(&[]), [false; 3]);
        assert_eq!(covered(&[&[(1, 4)]]), [true, false, false], "it died between two seals");
        assert_eq!(covered(&[&[(1, 4)], &[(2, 6)]]), [true; 3]);
        assert_eq!(covered(&[&[(1, 4), (2, 3)]]), [true, false, false], "a chunk had rotted");
        assert_eq!(covered(&[&[(2, 6)], &[(2, 6)]]), [false, true, true], "one part counts once");
        assert_eq!(covered(&[&[(9, 10)]]), [true; 3], "it had filed all under another second");
    }
}

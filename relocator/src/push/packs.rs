//! Puts the small chunks of a push into packs, so that a second costs a few writes however many
//! types or epochs it has.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::block::{BlockName, ChunkRows, Entry, SPAN_CLASSES, Series, Span};
use epochring_blob::{Chunk, ChunkKey, Codec, FormatError, Layout, PackRef, bucket};
use epochring_store::blocks::{Draft, Origin, THOROUGH_WEIGHT_MIN, block_bytes_max};
use epochring_store::{Put, Retentions};

use crate::spool::{Contents, Seal};

/// How the flags say that chunks are stored.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Form {
    pub codec: Codec,
    pub layout: Option<Layout>,
}

#[derive(Default)]
pub(super) struct Packs {
    pub drafts: Vec<Draft>,
    /// By the second of their commit.
    refs: BTreeMap<u64, Vec<PackRef>>,
    /// For each seal, whether each of its chunks is in a pack.
    packed: Vec<Vec<bool>>,
}

impl Packs {
    /// Takes CPU time. A pack stays under `bytes_max`, which is what the link can carry.
    pub fn new(
        (seals, contents): (&[Seal], &[Contents]),
        form: Form,
        retentions: &Retentions,
        bytes_max: usize,
    ) -> Result<Self, FormatError> {
        let (mut packs, mut known) = (Self::default(), HashMap::new());
        // Another relocator may list the pack of a claim, so that pack must have no other seal in it.
        let mut groups = BTreeMap::<(bool, Option<u64>), Vec<ChunkRows>>::new();
        for (seal, Contents { chunks, .. }) in seals.iter().zip(contents) {
            let (second, is_claimed) =
                (*seal.seconds.end(), chunks.iter().any(|it| !it.spans.is_empty()));
            let mut packed = Vec::with_capacity(chunks.len());
            for chunk in chunks {
                let rows = unpack(&chunk.key, &chunk.bytes, form, &mut known);
                packed.push(rows.is_some());
                if let Some(mut rows) = rows {
                    (rows.entry.committed, rows.entry.written) = (second, retentions.now);
                    let is_late = rows.entry.epoch + SPAN_CLASSES[0] / 2 < second;
                    groups.entry((is_late, is_claimed.then_some(second))).or_default().push(rows);
                }
            }
            packs.packed.push(packed);
        }
        let (lifetime, bytes_max) =
            (retentions.lifetime_of(bucket::EVENTS), bytes_max.min(block_bytes_max(retentions)));
        for ((is_late, _), mut chunks) in groups {
            let is_thorough =
                is_late || chunks.iter().map(ChunkRows::weight).sum::<u64>() >= THOROUGH_WEIGHT_MIN;
            let origin = Origin { generation: 0, is_late, lifetime };
            for (draft, chunks) in Draft::of_events(&mut chunks, origin, (bytes_max, is_thorough))?
            {
                packs.add(draft, chunks);
            }
        }
        Ok(packs)
    }

    fn add(&mut self, draft: Draft, chunks: &[ChunkRows]) {
        let mut by_commit = BTreeMap::<u64, (Span, u32)>::new();
        for ChunkRows { entry, .. } in chunks {
            let epoch = Span(entry.epoch, entry.epoch);
            let (span, count) = by_commit.entry(entry.committed).or_insert((epoch, 0));
            (*span, *count) = (span.with(epoch), *count + 1);
        }
        for (second, (Span(first, last), chunks)) in by_commit {
            let pack = PackRef { name: Some(draft.name), epochs: (first, last), chunks };
            self.refs.entry(second).or_default().push(pack);
        }
        self.drafts.push(draft);
    }

    /// The chunks of the seal at an index that are in no pack.
    pub fn loose<'a, T>(
        &'a self,
        seal: usize,
        chunks: &'a [T],
    ) -> impl Iterator<Item = &'a T> + Clone {
        chunks
            .iter()
            .zip(self.packed.get(seal).into_iter().flatten())
            .filter(|(_, is_packed)| !**is_packed)
            .map(|it| it.0)
    }

    pub fn refs(&self, second: u64) -> Vec<PackRef> {
        self.refs.get(&second).cloned().unwrap_or_default()
    }

    /// The name and the head of each pack that a commit record counts.
    pub fn heads(&self, second: u64) -> Vec<(BlockName, Bytes)> {
        let names =
            HashSet::<_>::from_iter(self.refs(second).into_iter().filter_map(|pack| pack.name));
        self.drafts
            .iter()
            .filter(|it| names.contains(&it.name))
            .map(|it| (it.name, it.head()))
            .collect()
    }

    pub fn listings(&self) -> Vec<Put> {
        self.drafts.iter().map(Draft::listing).collect()
    }
}

/// `None` for a chunk that keeps a key of its own. If that is because it cannot be read, its readers
/// are told so.
fn unpack(
    key: &ChunkKey,
    bytes: &[u8],
    form: Form,
    known: &mut HashMap<[String; 3], Arc<Series>>,
) -> Option<ChunkRows> {
    let header = epochring_blob::ChunkHeader::peek(bytes).ok().filter(|it| it.is_small())?;
    let ((cell, number), tags) = (key.cell_and_number()?, header.tags);
    let rows = Chunk::parse(bytes).ok()?.unpack().ok()?.bytes().clone();
    let entry = Entry {
        epoch: tags.epoch,
        number,
        sealed: header.sealed,
        events: header.events,
        ..Entry::default()
    };
    let series = known.entry([tags.dc, tags.kind, tags.subtype]).or_insert_with(|| {
        Arc::new(Series::new(key.tags(), cell, form.codec, form.layout.unwrap_or(Layout::Rows)))
    });
    Some(ChunkRows { series: series.clone(), entry, rows })
}

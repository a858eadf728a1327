//! A *stripe* is the columns of neighbouring chunks, merged so that SQL reads them at once. It has
//! a *piece* for each column. A stripe is built the second time that its chunks are asked for.
//!
//! A piece is named by the keys and versions of its chunks, and by its path. So a late, rewritten,
//! deleted or expired chunk leads to another name, and no piece is ever out of date. A query that
//! is asked once writes nothing.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::hash::Hash;
use std::io;

use bytes::Bytes;
use epochring_blob::search::{Cut, FieldPath, Stripe};
use epochring_store::search::Excerpt;
use siphasher::sip128::{Hasher128, SipHasher13};

use super::stripe_cache::{Cached, Name};
use super::{Search, StripeCache};
use crate::disk::{Located, Reader};

/// Fewer chunks gain too little.
const CHUNKS_MIN: usize = 4;

/// The most that a stripe's chunks take on disk. Large chunks gain little, since they already have
/// few dictionaries for their events.
const STORED_BYTES_MAX: usize = 2 << 20;

/// Stripes come on top of a size cap, since a query must not cost the cluster its oldest events.
const SHARE_OF_CAP: u64 = 32;

/// A chunk's record, and where it lies.
pub(super) type Source<'a> = (&'a [u8], &'a Located);

/// The chunks of one stripe, and the pieces of it that a cut calls for.
pub(super) struct StripePlan<'a> {
    cache: &'a StripeCache,
    cut: &'a Cut,
    chunks: &'a [Source<'a>],
    /// The segment of the chunk that expires first.
    segment: u64,
    names: Vec<Name>,
}

impl<'a> StripePlan<'a> {
    /// How many of a stretch's chunks go to one stripe, if they are worth merging.
    pub fn chunks_each(stretch: &[Source<'_>]) -> Option<usize> {
        let stripes = stored_bytes(stretch).div_ceil(STORED_BYTES_MAX).max(1);
        let each = stretch.len().div_ceil(stripes);
        (each >= CHUNKS_MIN).then_some(each)
    }

    pub fn new(cache: &'a StripeCache, cut: &'a Cut, chunks: &'a [Source<'a>]) -> Self {
        let mut hasher = SipHasher13::new();
        chunks.iter().for_each(|(record, (_, at))| (record, at.stamp.version).hash(&mut hasher));
        let name = |piece: Option<&FieldPath>| {
            let mut hasher = hasher;
            piece.hash(&mut hasher);
            hasher.finish128().as_u128()
        };
        let first = chunks.iter().map(|(_, (part, at))| (at.stamp.expires, part.number())).min();
        let segment = first.map_or(0, |(_, segment)| segment);
        Self { cache, cut, chunks, segment, names: pieces_of(cut).map(name).collect() }
    }

    /// Makes the next query that wants these pieces merge them.
    pub fn note_asked(&self) {
        self.cache.note_asked(&self.names);
    }

    /// After `None` the chunks are cut one by one, which also reports any that is damaged.
    pub fn excerpt(&self, reader: &mut Reader, read_bytes: &mut usize) -> Option<Excerpt> {
        self.try_excerpt(reader, read_bytes).unwrap_or_else(|error| {
            self.log_failure(error);
            self.cache.forget(self.segment).unwrap_or_else(|it| self.log_failure(it));
            None
        })
    }

    fn log_failure(&self, error: impl Display) {
        if self.cache.log_sampler.is_due() {
            tracing::warn!("a query goes without a stripe: {error}");
        }
    }

    fn try_excerpt(&self, reader: &mut Reader, bytes: &mut usize) -> io::Result<Option<Excerpt>> {
        let Some(mut pieces) = self.cache.get(self.segment, &self.names)? else {
            return Ok(None);
        };
        if pieces.iter().any(|piece| matches!(piece, Cached::Due)) {
            *bytes += stored_bytes(self.chunks);
            self.make_due(&mut pieces, reader)?;
        }
        let Some(pieces) = pieces.into_iter().map(Cached::piece).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        *bytes += pieces.iter().map(Bytes::len).sum::<usize>();
        let stripe = Stripe::open(&self.cut.paths, &pieces).map_err(io::Error::other)?;
        let may_match = self.cut.conditions.iter().all(|condition| stripe.may_meet(condition));
        drop(stripe);
        let pieces = may_match.then(|| pieces.into_iter().map(Into::into).collect());
        Ok(Some(Excerpt::Stripe { chunks: self.chunks.len(), pieces }))
    }

    /// A piece stays due if it is too large, or if its chunks cannot be read.
    fn make_due(&self, pieces: &mut [Cached], reader: &mut Reader) -> io::Result<()> {
        let read = |(record, (part, at)): &Source<'_>| {
            Ok(reader.body(part, record, *at)?.map(|body| body.data))
        };
        let chunks: io::Result<Option<Vec<Bytes>>> = self.chunks.iter().map(read).collect();
        let Some(chunks) = chunks? else { return Ok(()) };
        let all = pieces_of(self.cut).zip(self.names.iter().zip(pieces));
        let (wanted, slots): (Vec<_>, Vec<_>) =
            all.filter(|(_, (_, piece))| matches!(piece, Cached::Due)).unzip();
        // A malformed chunk stays malformed, so the cache notes not to try its pieces again.
        let made = Stripe::merge(&chunks, &wanted).unwrap_or_else(|error| {
            self.log_failure(error);
            vec![None; wanted.len()]
        });
        for ((name, slot), piece) in slots.into_iter().zip(made) {
            self.cache.put(self.segment, *name, piece.as_deref())?;
            *slot = piece.map_or(Cached::Due, Cached::Piece);
        }
        Ok(())
    }
}

fn stored_bytes(chunks: &[Source<'_>]) -> usize {
    chunks.iter().map(|(_, (_, at))| at.length as usize).sum()
}

fn pieces_of(cut: &Cut) -> impl Iterator<Item = Option<&FieldPath>> {
    [None].into_iter().chain(cut.paths.iter().map(Some))
}

/// Keeps the cache to what the settings and the disk allow.
pub(super) fn sweep(search: &Search) -> io::Result<()> {
    let membership = &search.replica.membership;
    let cap = membership.view().ok().and_then(|view| view.size_cap());
    let allowed = cap.map_or(u64::MAX, |cap| cap / SHARE_OF_CAP);
    let allowed = allowed.min(membership.config.stripe_cache.as_u64());
    let volume = rustix::fs::statvfs(&search.disk.dir)?;
    let segments = BTreeSet::from_iter(search.disk.parts().iter().map(|part| part.number()));
    search.stripes.sweep(&segments, allowed, volume.f_bavail * volume.f_frsize)
}

//! Packs a chunk again without the events that another relocator has stored.

use epochring_blob::{Chunk, ChunkKey, Codec, PackedChunk, Packer};
use siphasher::sip::SipHasher13;

use crate::spool::{SealedChunk, Span};

/// Repacks a chunk without the spans that `is_out` selects. The spans must be in order.
pub(super) fn without(
    chunk: &SealedChunk,
    is_out: impl Fn(&Span) -> bool,
    codec: Codec,
) -> anyhow::Result<Vec<SealedChunk>> {
    let parsed = Chunk::parse(&chunk.bytes)?;
    let (mut gone, mut spans, mut removed) = (Vec::new(), Vec::new(), 0);
    for span in &chunk.spans {
        if is_out(span) {
            gone.push(span.start..span.end);
            removed += span.events();
        } else {
            spans.push(Span { start: span.start - removed, end: span.end - removed, ..*span });
        }
    }
    let (mut events, mut index, mut ahead) = (Vec::new(), 0, gone.iter().peekable());
    parsed.unpack()?.read_each(|reader| {
        let event = reader.value()?;
        ahead.next_if(|range| range.end <= index);
        if !ahead.peek().is_some_and(|range| range.contains(&index)) {
            events.extend_from_slice(event);
        }
        index += 1;
        Ok(())
    })?;
    let header = &parsed.header;
    let packed = Packer::new(codec)?.pack(&header.tags, header.sealed, &events, index - removed)?;
    anyhow::ensure!(packed.oversized_events == 0, "an event no longer fits a chunk");

    // The whole chunk may already be stored under its key, and a key's content must never change.
    let digest = SipHasher13::new().hash(&events);
    let mut range = 0..0;
    let piece = |(number, piece): (usize, PackedChunk)| {
        range = range.end..range.end + piece.events;
        Ok(SealedChunk {
            key: ChunkKey::try_from(format!("{}.{digest:016x}.{number}", chunk.key))?,
            // Rejections count as no events.
            events: piece.events.min(chunk.events),
            bytes: piece.bytes.into(),
            spans: spans.iter().filter_map(|span| span.within(&range)).collect(),
        })
    };
    packed.chunks.into_iter().enumerate().map(piece).collect()
}

#[cfg(test)]
mod tests {
    use epochring_blob::{CellId, Codec, Tags};

    use super::*;
    use epochring_protocol::events::Origin;

    #[test]
    fn the_other_events_stay_in_order_under_a_new_key_and_keep_their_spans() {
        let tags = Tags { epoch: 1, dc: "1".into(), kind: "a".into(), subtype: String::new() };
        let events = Vec::from_iter((0..100).flat_map(|n| [0x81, 0xa1, b'n', n]));
        let mut packed = Packer::new(Codec::Zstd).unwrap().pack(&tags, 1, &events, 100).unwrap();
        let span = |(id, start, end)| {
            let origin = Origin { id, first_sent: 0, is_contested: false };
            Span { origin, batch_events: end - start, start, end }
        };
        let chunk = SealedChunk {
            key: ChunkKey::new(tags, &CellId::new("r", 0), 0),
            events: 100,
            bytes: packed.chunks.remove(0).bytes.into(),
            spans: [(1, 1, 50), (2, 50, 97), (3, 97, 98), (4, 99, 100)].map(span).into(),
        };
        let [left] = &without(&chunk, |span| span.origin.id != 3, Codec::Zstd).unwrap()[..] else {
            panic!()
        };
        let json = Chunk::parse(&left.bytes).unwrap().to_json_lines().unwrap();
        assert_eq!(json, b"{\"n\":0}\n{\"n\":97}\n{\"n\":98}\n");
        let spans = Vec::from_iter(left.spans.iter().map(|it| (it.origin.id, it.start, it.end)));
        assert_eq!((spans, left.events), (vec![(3, 1, 2)], 3));
        assert_ne!(
            left.key,
            without(&chunk, |span| span.origin.id == 3, Codec::Zstd).unwrap()[0].key
        );
        let next = ChunkKey::new(left.key.tags().clone(), &CellId::new("r", 0), 1);
        assert!(left.key.reading_order() < next.reading_order());

        let whole = SealedChunk { spans: vec![span((1, 0, 100))], ..chunk };
        assert!(without(&whole, |_| true, Codec::Zstd).unwrap().is_empty());
    }
}

//! A block gives back each chunk's events as they were, and refuses what is damaged.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod support;

use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::block::{
    BlockKind, BlockName, ChunkRows, Encoded, Entry, EventsHead, GroupRows, Lifetime, Series,
    WordFilter, encode_events,
};
use epochring_blob::search::Cut;
use epochring_blob::{Codec, FormatError, Layout, Tags};

use self::support::{generator, plain_tags, unpack};

fn chunks(seed: u64) -> Vec<ChunkRows> {
    let chunk = |number: u64| {
        let tags = Tags { kind: format!("t{}", number % 3), ..plain_tags() };
        let layout = [Layout::Rows, Layout::Columns][number as usize % 2];
        let events = generator::events(seed * 10 + number / 4);
        let (epoch, sealed) = (tags.epoch + number * 7 % 5, tags.epoch + number);
        let entry = Entry { epoch, number, sealed, written: sealed + 1, ..Entry::default() };
        ChunkRows {
            series: Arc::new(Series::new(&tags, "r-1", Codec::Zstd, layout)),
            entry: Entry { events: events.len() as u32, ..entry },
            rows: events.concat().into(),
        }
    };
    (0..=seed % 9).map(chunk).collect()
}

/// In the order of their numbers.
fn read(block: &Bytes, head_bytes: u32) -> Result<Vec<ChunkRows>, FormatError> {
    let (head, mut chunks) = (EventsHead::decode(&block[..head_bytes as usize])?, Vec::new());
    for group in 0..head.groups.len() {
        let rows = GroupRows::unpack(&head.excerpt_of(group, &Cut::everything(), block)?.unwrap())?;
        chunks.extend(head.entries(group)?.iter().map(|entry| ChunkRows {
            series: head.series[entry.series as usize].clone(),
            entry: Entry { series: 0, row: 0, ..*entry },
            rows: rows.of(entry),
        }));
    }
    if head.word_filter_bytes > 0 {
        let filters = &block[block.len() - head.word_filter_bytes as usize..];
        assert_eq!(WordFilter::decode_all(filters)?.len(), head.groups.len());
    }
    chunks.sort_by_key(|it| it.entry.number);
    Ok(chunks)
}

#[test]
fn every_chunk_comes_back_with_its_key_its_times_and_its_bytes() {
    for seed in 0..60 {
        let given = chunks(seed);
        let Encoded { bytes, head_bytes, .. } = encode_events(&given, seed % 4 > 0).unwrap();
        let found = read(&bytes, head_bytes).unwrap();
        assert_eq!(found.len(), given.len());
        for (found, given) in found.iter().zip(&given) {
            assert_eq!((&found.series, found.entry), (&given.series, given.entry), "seed {seed}");
            assert!(unpack(&found.to_chunk().unwrap()).unwrap().concat() == given.rows, "{seed}");
        }
    }
}

#[test]
fn a_flipped_bit_or_a_missing_end_is_refused() {
    let block = encode_events(&chunks(5), true).unwrap();
    let name = BlockName::new(BlockKind::Events, &block, 1, false, Lifetime { data: 9, keys: 9 });
    assert!(name.is_of(&block.bytes) && BlockName::try_from(name.to_string()) == Ok(name));
    for at in (0..block.bytes.len()).step_by(block.bytes.len() / 100 + 1) {
        let mut damaged = block.bytes.to_vec();
        damaged[at] ^= 1;
        assert!(!name.is_of(&damaged) && read(&damaged.into(), block.head_bytes).is_err(), "{at}");
    }
    assert!(read(&block.bytes.slice(..block.bytes.len() - 1), block.head_bytes).is_err());
}

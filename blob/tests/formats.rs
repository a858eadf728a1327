//! Chunks, keys and records give back what went in, and refuse anything else.

mod support;

use epochring_blob::msgpack::{Reader, Token};
use epochring_blob::{
    CHUNK_BYTES_MAX, CellId, Chunk, ChunkKey, Codec, Commit, Packed, Packer, Tags, json_form,
    manifest,
};
use proptest::prelude::*;
use support::{chunk_in, codec, map, packed, plain_tags, seeded, unpack, with_fresh_checksum};

fn event(payload: &[u8]) -> Vec<u8> {
    map([("v", packed(Token::Bin(payload)))])
}

fn pack(codec: Codec, tags: &Tags, events: &[Vec<u8>]) -> Packed {
    let mut packer = Packer::new(codec).expect("memory");
    packer.pack(tags, 7, &events.concat(), events.len() as u32).expect("memory")
}

fn noise(rng: &mut fastrand::Rng, bytes: usize) -> Vec<u8> {
    event(&(0..bytes).map(|_| rng.u8(..)).collect::<Vec<_>>())
}

fn tags() -> impl Strategy<Value = Tags> {
    let tag = || prop_oneof![".{0,30}", "[:|%+/ a-]{0,8}"];
    (0..epochring_blob::EPOCH_END, tag(), tag(), tag())
        .prop_map(|(epoch, dc, kind, subtype)| Tags { epoch, dc, kind, subtype })
}

fn events() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let payload = prop::collection::vec(any::<u8>(), 0..300);
    prop::collection::vec(payload.prop_map(|payload| event(&payload)), 1..40)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_chunk_gives_back_its_tags_and_events(codec in codec(), tags in tags(), events in events()) {
        let chunk = pack(codec, &tags, &events).chunks.remove(0).bytes;
        let header = Chunk::parse(&chunk).unwrap().header;
        prop_assert_eq!((header.tags, header.sealed, header.codec), (tags, 7, codec));
        prop_assert_eq!(unpack(&chunk).unwrap(), events);
    }

    #[test]
    fn a_cut_or_altered_chunk_is_an_error(
        codec in codec(), events in events(), at: prop::sample::Index, flip in 1..=255u8,
    ) {
        let mut chunk = chunk_in(None, codec, &events);
        let at = at.index(chunk.len());
        prop_assert!(unpack(&chunk[..at]).is_err());
        chunk[at] ^= flip;
        prop_assert!(unpack(&chunk).is_err());
    }

    #[test]
    fn a_bad_chunk_under_a_good_checksum_is_an_error_or_valid_json(
        codec in codec(), events in events(), at: prop::sample::Index, flip in 1..=255u8,
    ) {
        let mut chunk = chunk_in(None, codec, &events);
        let at = at.index(chunk.len().min(80));
        chunk[at] ^= flip;
        let chunk = with_fresh_checksum(chunk);
        if let Ok(lines) = Chunk::parse(&chunk).and_then(|chunk| chunk.to_json_lines()) {
            let documents = serde_json::Deserializer::from_slice(&lines).into_iter();
            let documents: Result<Vec<serde::de::IgnoredAny>, _> = documents.collect();
            prop_assert_eq!(documents.unwrap().len(), events.len());
        }
    }

    #[test]
    fn keys_carry_any_tags_through_manifests_and_commits(tags in tags(), name in ".{0,20}", number: u64) {
        let key = ChunkKey::new(tags, &CellId::new(&name, number), number);
        prop_assert_eq!(&key.as_str().parse::<ChunkKey>().unwrap(), &key);
        let listed = manifest::chunk_keys(&manifest::key_for(&key), manifest::entry_for(&key).as_bytes());
        let commit = Commit { chunks: vec![key], last: true, ..Commit::default() };
        prop_assert_eq!(&listed.unwrap(), &commit.chunks);
        prop_assert_eq!(Commit::decode(&commit.encode()).unwrap(), commit);
    }

    #[test]
    fn a_cut_or_altered_key_is_refused_or_keeps_its_spelling(
        tags in tags(), at: prop::sample::Index, replacement in "[:|%0-9a\n]?", cut: bool,
    ) {
        let mut text = ChunkKey::new(tags, &CellId::new("r", 0), 12).to_string();
        let at = at.index(text.len());
        text.replace_range(at..if cut { text.len() } else { at + 1 }, &replacement);
        if let Ok(key) = text.parse::<ChunkKey>() {
            prop_assert_eq!(format!("{}:{}", key.tags().epoch, manifest::entry_for(&key)), text);
        }
    }

    #[test]
    fn the_json_form_of_any_value_is_valid_json(bytes in prop::collection::vec(any::<u8>(), 0..60)) {
        let mut json = Vec::new();
        let written = json_form::write_value(&mut Reader::new(&bytes), &mut json);
        prop_assert_eq!(written.is_ok(), Reader::new(&bytes).value().is_ok());
        if written.is_ok() {
            prop_assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&json).is_ok());
        }
    }
}

#[test]
fn ten_incompressible_megabytes_become_chunks_within_the_limit() {
    let mut rng = fastrand::Rng::with_seed(1);
    let events: Vec<_> = (0..10_000).map(|_| noise(&mut rng, 1000)).collect();
    for codec in [Codec::Zstd, Codec::Gzip] {
        let chunks = pack(codec, &plain_tags(), &events).chunks;
        assert!((21..=24).contains(&chunks.len()), "{} chunks", chunks.len());
        assert!(chunks.iter().all(|chunk| chunk.bytes.len() <= CHUNK_BYTES_MAX));
        let back: Vec<_> = chunks.iter().flat_map(|chunk| unpack(&chunk.bytes).unwrap()).collect();
        assert!(back == events);
    }
}

#[test]
fn events_that_compress_to_nothing_still_respect_the_unpacked_limit() {
    let events = vec![event(&[0; 1 << 20]); 20];
    let chunks = pack(Codec::Zstd, &plain_tags(), &events).chunks;
    let counts: Vec<_> = chunks.iter().map(|chunk| unpack(&chunk.bytes).unwrap().len()).collect();
    assert_eq!(counts, [15, 5]);
}

#[test]
fn an_event_too_large_for_a_chunk_costs_only_itself() {
    let events =
        [event(b"before"), noise(&mut fastrand::Rng::with_seed(2), 600_000), event(b"after")];
    let packed = pack(Codec::Zstd, &plain_tags(), &events);
    let back: Vec<_> =
        packed.chunks.iter().flat_map(|chunk| unpack(&chunk.bytes).unwrap()).collect();
    assert_eq!((packed.oversized_events, back), (1, vec![event(b"before"), event(b"after")]));
}

#[test]
fn newer_formats_are_refused_by_name() {
    for (at, field) in [(4, "format version 9"), (5, "layout 9"), (6, "codec 9")] {
        let mut chunk = chunk_in(None, Codec::Zstd, &[event(b"")]);
        chunk[at] = 9;
        let error = unpack(&with_fresh_checksum(chunk)).unwrap_err().to_string();
        assert!(error.starts_with(field), "{error}");
    }
    let error = Commit::decode(br#"{"format":3,"pieces":[]}"#).unwrap_err().to_string();
    assert!(error.starts_with("format version 3"), "{error}");
}

#[test]
fn keys_are_spelled_as_documented() {
    let tags = Tags { kind: "a:b|c d".into(), ..plain_tags() };
    let key = ChunkKey::new(tags, &CellId::new("web", 0xabc << 24), 3);
    assert_eq!(key.as_str(), "1700000000:1:web-0000000abc:a%3Ab%7Cc%20d::3");
    assert_eq!(manifest::key_for(&key), "1700000000-1");
    let short = manifest::chunk_key("1700000000-eu-1", "click:buy:0").unwrap();
    assert_eq!(short.as_str(), "1700000000:eu-1:click:buy:0");
    assert!(manifest::chunk_key("1700000000-1", "click").is_err());
    assert!(manifest::parse_key("01700000000-1").is_err());
}

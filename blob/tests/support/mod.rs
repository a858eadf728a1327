#![allow(dead_code, reason = "each test file uses a part")]

pub mod generator;

use epochring_blob::msgpack::{self, Token};
use epochring_blob::{Chunk, Codec, FormatError, Layout, Packer, Tags};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

pub fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

pub fn plain_tags() -> Tags {
    Tags { epoch: 1_700_000_000, dc: "1".into(), kind: "event".into(), subtype: String::new() }
}

pub fn unpack(chunk: &[u8]) -> Result<Vec<Vec<u8>>, FormatError> {
    let mut events = Vec::new();
    let rows = Chunk::parse(chunk)?.unpack()?;
    rows.read_each(|event| event.value().map(|bytes| events.push(bytes.to_vec())))?;
    Ok(events)
}

pub fn with_fresh_checksum(mut chunk: Vec<u8>) -> Vec<u8> {
    chunk.truncate(chunk.len() - 4);
    chunk.extend(crc32fast::hash(&chunk).to_le_bytes());
    chunk
}

pub fn codec() -> impl Strategy<Value = Codec> {
    prop_oneof![Just(Codec::Zstd), Just(Codec::Gzip)]
}

/// The one chunk that these events make.
pub fn chunk_in(layout: Option<Layout>, codec: Codec, events: &[Vec<u8>]) -> Vec<u8> {
    let mut packer = Packer::new(codec).expect("memory").with_layout(layout);
    let packed = packer.pack(&plain_tags(), 7, &events.concat(), events.len() as u32);
    let [chunk] = packed.expect("memory").chunks.try_into().expect("one chunk");
    chunk.bytes
}

pub fn packed(token: Token<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    msgpack::write(&mut bytes, token);
    bytes
}

pub fn text(text: impl AsRef<[u8]>) -> Vec<u8> {
    packed(Token::Str(text.as_ref()))
}

pub fn map<K: AsRef<[u8]>>(members: impl IntoIterator<Item = (K, Vec<u8>)>) -> Vec<u8> {
    let members =
        Vec::from_iter(members.into_iter().map(|(key, value)| [text(key), value].concat()));
    [packed(Token::Map(members.len() as u32)), members.concat()].concat()
}

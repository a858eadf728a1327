//! The chunks in `kept/` are of format version 1, and every release must open them.
//!
//! Never write them again, and never change `events`. A new layout or codec adds files.

mod support;

use epochring_blob::msgpack::Token;
use epochring_blob::{Chunk, Codec, Kind, Layout, Table};
use support::{map, packed, plain_tags, text, unpack};

const KEPT: [(Layout, Codec, &[u8]); 4] = [
    (Layout::Rows, Codec::Zstd, include_bytes!("kept/rows-zstd.chunk")),
    (Layout::Rows, Codec::Gzip, include_bytes!("kept/rows-gzip.chunk")),
    (Layout::Columns, Codec::Zstd, include_bytes!("kept/columns-zstd.chunk")),
    (Layout::Columns, Codec::Gzip, include_bytes!("kept/columns-gzip.chunk")),
];

/// Between them, the paths take every encoding that a column has.
fn events() -> Vec<Vec<u8>> {
    let event = |n: u64| {
        let (uint, scattered) = (|number| packed(Token::Uint(number)), n * n * n * 7919 % 100_003);
        let mixed = [
            b"\xc0".into(),
            text("é"),
            b"\xc4\x01\0".into(),
            map([("in", uint(n))]),
            b"\x91\xc3".into(),
        ];
        let mut members = vec![
            ("stepped", uint(1_700_000_000_000 + n * 1000 + n % 3)),
            (
                "scattered",
                if n == 50 { text("none") } else { packed(Token::Int(scattered as i64 - 500)) },
            ),
            ("decimal", packed(Token::Float(scattered as f64 / 100.0))),
            ("digits", text(format!("2026-01-02T03:{:02}:{:02}Z", n / 60, n % 60))),
            ("constant", uint(1)),
            ("one bit", packed(Token::Bool(n.is_multiple_of(2)))),
            ("two bits", uint(n % 3)),
            ("four bits", uint(n % 11)),
            ("many codes", text(format!("page-{}", n / 2 % 30))),
            ("id", text(format!("item-{scattered:x}-{n}"))),
            ("related", text(format!("/items/item-{scattered:x}-{n}"))),
            ("mixed", mixed[n as usize % 5].clone()),
            ("whole", map([(format!("key-{n}"), uint(0))])),
        ];
        members.extend((n % 40 == 1).then(|| ("rare", map([("deep", map([("er", uint(n))]))]))));
        members.swap(0, usize::from(n % 7 == 6));
        map(members)
    };
    (0..120).map(event).collect()
}

const SECOND_EVENT: &str = concat!(
    r#"{"stepped":1700000001001,"scattered":7419,"decimal":79.19,"digits":"2026-01-02T03:00:01Z","#,
    r#""constant":1,"one bit":false,"two bits":1,"four bits":1,"many codes":"page-0","#,
    r#""id":"item-1eef-1","related":"/items/item-1eef-1","mixed":"é","whole":{"key-1":0},"#,
    r#""rare":{"deep":{"er":1}}}"#
);

#[test]
fn a_chunk_of_every_layout_and_codec_opens() {
    for (layout, codec, bytes) in KEPT {
        let chunk = Chunk::parse(bytes).unwrap();
        let header = &chunk.header;
        assert_eq!((header.layout, header.codec), (layout, codec));
        assert_eq!((&header.tags, header.sealed, header.events), (&plain_tags(), 7, 120));
        assert!(unpack(bytes).unwrap() == events(), "{layout:?} in {codec:?}");
        let lines = String::from_utf8(chunk.to_json_lines().unwrap()).unwrap();
        assert_eq!(lines.lines().nth(1), Some(SECOND_EVENT));
        let path = ["rare", "deep", "er"].map(String::from);
        let values = Table::open(&chunk).unwrap().values(&path).unwrap();
        assert_eq!((values.get(40), values.get(41)), (None, Some(&[41][..])));
        if layout == Layout::Columns {
            let (_, summary) = chunk.paths().unwrap().into_iter().find(|it| it.0 == path).unwrap();
            assert_eq!((summary.values, summary.numbers), (3, Some((1.0, 81.0))));
            assert!(summary.has(Kind::Integer) && !summary.has(Kind::Text));
        }
    }
}

//! Columns give back exactly what rows do, and only what is asked for.

mod support;

use epochring_blob::msgpack::{Reader, Token};
use epochring_blob::{Chunk, Codec, Compressor, FormatError, Kind, Layout, Table};
use proptest::prelude::*;
use support::{chunk_in, codec, generator, map, packed, seeded, text, unpack, with_fresh_checksum};

fn columns_of(events: &[Vec<u8>]) -> Vec<u8> {
    chunk_in(Some(Layout::Columns), Codec::Zstd, events)
}

fn parse(chunk: &[u8]) -> Chunk<'_> {
    Chunk::parse(chunk).expect("a sound chunk")
}

fn values_at(table: &mut Table<'_>, path: &[String]) -> Result<Vec<Option<Vec<u8>>>, FormatError> {
    let values = table.values(path)?;
    Ok((0..table.events()).map(|event| values.get(event).map(Vec::from)).collect())
}

/// A gzip body's blocks have checksums of their own, and so this takes zstd. It alters the
/// directory as it is unpacked, since a decompressor stops most damage to it before then.
fn with_altered_directory(chunk: &[u8], alter: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let start = chunk.windows(4).position(|it| it == b"\x28\xb5\x2f\xfd").expect("a zstd frame");
    let size = |at: usize| u32::from_le_bytes(*chunk[at..].first_chunk().expect("a size")) as usize;
    let (directory, rest) = chunk[start..].split_at(size(start - 8));
    let mut directory = Codec::Zstd.decompress(directory, size(start - 4)).expect("a directory");
    alter(&mut directory);
    let mut compressor = Compressor::new(Codec::Zstd).expect("memory");
    let frame = compressor.compress(&directory).expect("memory");
    let sizes = [frame.len(), directory.len()].map(|size| (size as u32).to_le_bytes()).concat();
    with_fresh_checksum([&chunk[..start - 8], &sizes, frame, rest].concat())
}

fn assert_error_or_valid(chunk: &[u8], events: usize) {
    let Ok(chunk) = Chunk::parse(chunk) else { return };
    if let Ok(lines) = chunk.to_json_lines() {
        let documents = serde_json::Deserializer::from_slice(&lines).into_iter();
        let documents: Result<Vec<serde::de::IgnoredAny>, _> = documents.collect();
        assert_eq!(documents.expect("valid JSON").len(), events);
    }
    let Ok(mut table) = Table::open(&chunk) else { return };
    for values in generator::paths().iter().filter_map(|it| values_at(&mut table, it).ok()) {
        for value in values.iter().flatten() {
            assert_eq!(Reader::new(value).value().expect("one value"), value);
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn columns_and_rows_give_identical_events(codec in codec(), seed: u64) {
        let events = generator::events(seed);
        let [rows, columns] = [Layout::Rows, Layout::Columns].map(|it| chunk_in(Some(it), codec, &events));
        prop_assert!(unpack(&columns).unwrap() == events);
        let [rows, columns] = [parse(&rows), parse(&columns)];
        prop_assert_eq!([rows.header.layout, columns.header.layout], [Layout::Rows, Layout::Columns]);
        prop_assert!(columns.to_json_lines().unwrap() == rows.to_json_lines().unwrap());
        let [mut rows, mut columns] = [Table::open(&rows).unwrap(), Table::open(&columns).unwrap()];
        for path in generator::paths() {
            prop_assert!(values_at(&mut columns, &path).unwrap() == values_at(&mut rows, &path).unwrap(), "{path:?}");
        }
    }

    #[test]
    fn a_narrowed_table_has_the_same_values_for_its_events(seed: u64) {
        let (chunk, mut rng) = (columns_of(&generator::events(seed)), fastrand::Rng::with_seed(seed));
        let [mut whole, mut narrowed] = [(); 2].map(|()| Table::open(&parse(&chunk)).unwrap());
        let events = Vec::from_iter((0..whole.events() as u32).filter(|_| rng.u8(..16) == 0));
        narrowed.narrow(&events);
        for path in generator::paths() {
            let [all, some] = [&mut whole, &mut narrowed].map(|it| values_at(it, &path).unwrap());
            prop_assert!(events.iter().all(|&at| all[at as usize] == some[at as usize]), "{path:?}");
        }
    }

    #[test]
    fn a_summary_counts_and_bounds_the_values_of_its_path(seed: u64) {
        let chunk = columns_of(&generator::events(seed));
        let mut table = Table::open(&parse(&chunk)).unwrap();
        for (path, summary) in parse(&chunk).paths().unwrap() {
            let values = Vec::from_iter(values_at(&mut table, &path).unwrap().into_iter().flatten());
            prop_assert_eq!(summary.values as usize, values.len());
            let covers = |kind, number: f64| {
                summary.has(kind) && summary.numbers.is_some_and(|(low, high)| low <= number && number <= high)
            };
            for value in &values {
                let is_covered = match Reader::new(value).token().unwrap() {
                    Token::Uint(number) => covers(Kind::Integer, number as f64),
                    Token::Int(number) => covers(Kind::Integer, number as f64),
                    Token::Float(number) => number.is_nan() || covers(Kind::Float, number),
                    Token::Str(text) => {
                        let ((low, high), head) = (summary.texts.as_ref().unwrap(), &text[..text.len().min(20)]);
                        summary.has(Kind::Text) && &low[..] <= head && head <= &high[..]
                    }
                    Token::Nil => summary.has(Kind::Null),
                    Token::Bool(_) => summary.has(Kind::Bool),
                    Token::Array(_) => summary.has(Kind::Array),
                    Token::Map(_) => summary.has(Kind::Map),
                    Token::Bin(_) | Token::Ext(..) => summary.has(Kind::Other),
                };
                prop_assert!(is_covered, "{path:?}: {value:?} in {summary:?}");
            }
        }
    }

    #[test]
    fn bad_columns_under_a_good_checksum_are_an_error_or_valid(seed: u64) {
        let (events, mut rng) = (generator::events(seed), fastrand::Rng::with_seed(seed));
        let events = &events[..events.len().min(40)];
        let mut alter = |bytes: &mut Vec<u8>| {
            let at = rng.usize(..bytes.len());
            bytes[at] = [bytes[at].wrapping_add(1), bytes[at].wrapping_sub(1), rng.u8(..)][rng.usize(..3)];
        };
        let chunk = columns_of(events);
        for _ in 0..10 {
            assert_error_or_valid(&with_altered_directory(&chunk, &mut alter), events.len());
            let mut altered = chunk.clone();
            alter(&mut altered);
            assert_error_or_valid(&with_fresh_checksum(altered), events.len());
        }
    }
}

fn requests(count: u64) -> Vec<Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(1);
    let request = |number: u64| {
        let note = String::from_iter((0..100).map(|_| rng.alphanumeric()));
        let reply = map([("code", packed(Token::Uint(200 + number % 3))), ("note", text(note))]);
        map([("at", packed(Token::Uint(1_700_000_000 + number))), ("reply", reply)])
    };
    (0..count).map(request).collect()
}

#[test]
fn a_reader_unpacks_only_the_paths_that_it_uses() {
    let chunk = columns_of(&requests(2000));
    let mut table = Table::open(&parse(&chunk)).unwrap();
    let codes = values_at(&mut table, &["reply".into(), "code".into()]).unwrap();
    assert_eq!(codes[1999], Some(packed(Token::Uint(201))));
    assert!(table.unpacked_bytes() < 2000, "{}", table.unpacked_bytes());
    values_at(&mut table, &["reply".into()]).unwrap();
    assert!(table.unpacked_bytes() > 200_000);
}

#[test]
fn a_narrowed_table_spells_only_the_numbers_of_its_events() {
    let event = |n: u64| map([("n", packed(Token::Uint(n * n)))]);
    let chunk = columns_of(&Vec::from_iter((0..2000).map(event)));
    let mut table = Table::open(&parse(&chunk)).unwrap();
    table.narrow(&[7, 1999]);
    let values = values_at(&mut table, &["n".into()]).unwrap().into_iter().flatten();
    assert_eq!(Vec::from_iter(values), [49, 1999 * 1999].map(|it| packed(Token::Uint(it))));
}

#[test]
fn a_map_with_data_for_keys_stays_one_column() {
    let event = |number: u64| map([("seen", map([(format!("user-{number}"), text("x"))]))]);
    let chunk = columns_of(&Vec::from_iter((0..2000).map(event)));
    let paths = Vec::from_iter(parse(&chunk).paths().unwrap().into_iter().map(|(path, _)| path));
    assert_eq!(paths, [["seen"]]);
}

#[test]
fn a_map_of_too_many_keys_leaves_room_for_the_other_paths() {
    let labels = map((0..1100).map(|number| (number.to_string(), text(""))));
    let chunk = columns_of(&vec![map([("labels", labels), ("status", text("ok"))]); 3]);
    let paths = Vec::from_iter(parse(&chunk).paths().unwrap().into_iter().map(|(path, _)| path));
    assert_eq!(paths, [["labels"], ["status"]]);
}

#[test]
fn entries_that_no_event_uses_count_against_the_stated_size() {
    let values = |number| text("x".repeat(if number == 16 { 5000 } else { 0 }));
    let chunk = columns_of(&Vec::from_iter((1..=16).map(|number| map([("a", values(number))]))));
    // Its codes become `[1, []]`, which is all zeros, and then it needs no more than 100 bytes.
    let mut chunk = with_altered_directory(&chunk, |directory| {
        let at = directory.windows(4).rposition(|it| it == b"\x92\x01\x91\x93").unwrap();
        directory.splice(at + 2..at + 7, [0x90]);
    });
    assert_eq!(unpack(&chunk).unwrap(), vec![map([("a", text(""))]); 16]);
    chunk[27..31].copy_from_slice(&100u32.to_le_bytes());
    let error = unpack(&with_fresh_checksum(chunk)).unwrap_err().to_string();
    assert!(error.contains("more than the chunk states"), "{error}");
}

#[test]
fn events_whose_own_keys_cannot_name_columns_are_rows() {
    let unbounded = Vec::from_iter((0..2000).map(|number| map([(number.to_string(), text(""))])));
    let odd = [b"\x81\x01\x02".to_vec(), b"\x82\xa1a\x01\xa1a\x02".to_vec()];
    for events in odd.map(|odd| [requests(100), vec![odd]].concat()).into_iter().chain([unbounded])
    {
        let chunk = columns_of(&events);
        assert_eq!(parse(&chunk).header.layout, Layout::Rows);
        assert!(unpack(&chunk).unwrap() == events);
    }
}

#[test]
fn the_writer_picks_the_layout_that_is_smaller() {
    // Each event has one long text under many keys, and not the same ones each time.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut echo = |_| {
        let said = text(String::from_iter((0..40).map(|_| rng.alphanumeric())));
        map((0..40).filter(|_| rng.bool()).map(|key| (key.to_string(), said.clone())))
    };
    let echoes = Vec::from_iter((0..300).map(&mut echo));
    let cases =
        [(requests(2000), Layout::Columns), (requests(5), Layout::Rows), (echoes, Layout::Rows)];
    for (events, expected) in cases {
        let [picked, rows, columns] = [None, Some(Layout::Rows), Some(Layout::Columns)]
            .map(|layout| chunk_in(layout, Codec::Zstd, &events));
        assert_eq!(parse(&picked).header.layout, expected);
        assert_eq!(picked.len(), rows.len().min(columns.len()));
    }
}

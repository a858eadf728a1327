//! What a search passes over cannot match, and what it keeps reads as the whole chunk does.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

use bytes::Bytes;
use epochring_blob::msgpack::Reader;
use epochring_blob::search::{Condition, Cut, FieldPath, FieldTree, Index, Span};
use epochring_blob::{Chunk, Codec, Layout, Packer, Table, Tags};
use fastrand::Rng;
use serde_json::{Value, json};

const NUMBERS: [f64; 7] = [f64::NEG_INFINITY, -2.5, -0.0, 0.0, 7.0, 9.007199254740992e15, 1e300];
const PATHS: [&str; 6] = ["a", "b", "m", "m.a", r"m.x\.y", "absent.a"];

fn text(rng: &mut Rng) -> String {
    let start = ["", "a", "é", &"long ".repeat(4), &"long ".repeat(30)][rng.usize(..5)].to_owned();
    start + ["", "\0", "a", "b"][rng.usize(..4)]
}

fn value(rng: &mut Rng, kinds: u8) -> Value {
    match rng.u8(..kinds) {
        0 => json!([-3, 0, 7, 9_007_199_254_740_993_i64][rng.usize(..4)]),
        1 => json!(text(rng)),
        2 => json!(NUMBERS[rng.usize(1..NUMBERS.len())]),
        3 => json!(rng.bool()),
        _ => json!([null, [1], {}])[rng.usize(..3)].clone(),
    }
}

fn pack(events: &[Value], layout: Layout) -> Bytes {
    let tags = Tags { epoch: 1, dc: "1".into(), kind: "t".into(), subtype: String::new() };
    let bytes = Vec::from_iter(events.iter().flat_map(|it| rmp_serde::to_vec(it).unwrap()));
    let mut packer = Packer::new(Codec::Zstd).unwrap().with_layout(Some(layout));
    packer.pack(&tags, 1, &bytes, events.len() as u32).unwrap().chunks.remove(0).bytes.into()
}

fn condition(rng: &mut Rng, path: &str) -> Condition {
    let is_point = rng.bool();
    let span = match rng.u8(..5) {
        0 => Span::Bool(rng.bool()),
        1 | 2 => {
            let low = rng.usize(..NUMBERS.len());
            let high = if is_point { low } else { rng.usize(low..NUMBERS.len()) };
            Span::Numbers(NUMBERS[low], NUMBERS[high])
        }
        _ => {
            let (low, high) = (text(rng), text(rng));
            let high = if is_point { Some(low.clone()) } else { (high > low).then_some(high) };
            Span::Texts(low, high)
        }
    };
    Condition { path: path.into(), spans: vec![span] }
}

#[test]
fn cuts_and_indexes_lose_no_event_that_matches() {
    let (mut rng, mut matched, mut pruned, mut spared) = (Rng::with_seed(1), 0, 0, 0);
    for _ in 0..1500 {
        let (kinds, count) = (rng.u8(1..=5), [1, 3, 40, 400][rng.usize(..4)]);
        let mut event = || {
            let mut event = json!({"a": value(&mut rng, kinds), "m": {"a": value(&mut rng, kinds), "x.y": rng.u32(..)}});
            event[["b", "c"][rng.usize(..2)]] = value(&mut rng, kinds);
            event
        };
        let events = Vec::from_iter((0..count).map(|_| event()));
        let (stored, rows) = (pack(&events, Layout::Columns), pack(&events, Layout::Rows));
        let chunk = Chunk::parse(&stored).unwrap();
        let [fields, fields_of_rows] = [&stored, &rows].map(|bytes| {
            let mut fields = FieldTree::default();
            fields.add_chunk(&Chunk::parse(bytes).unwrap()).unwrap();
            fields
        });
        assert_eq!(fields, fields_of_rows);

        let filtered = &["a", "m.a"][..rng.usize(1..=2)];
        let conditions = Vec::from_iter(filtered.iter().map(|it| condition(&mut rng, it)));
        let mut whole = Table::open(&chunk).unwrap();
        let tested =
            Vec::from_iter(conditions.iter().map(|it| (it, whole.values(&it.path).unwrap())));
        let has_match = (0..count).any(|event| {
            tested.iter().all(|(it, values)| {
                it.admits(Reader::new(values.get(event).unwrap()).token().unwrap())
            })
        });
        matched += usize::from(has_match);

        let fields = ["a", "m.a", "b"].map(FieldPath::from).into();
        let index = Index { kind: "t".into(), fields, since: 0 };
        let (spans, _) = index.spans_for(&conditions).unwrap();
        let keys = index.keys_of(&chunk).unwrap();
        let is_hit =
            keys.iter().any(|key| spans.iter().any(|it| it.start <= **key && **key < *it.end));
        assert!(is_hit || !has_match, "{conditions:?} in {events:?}");
        spared += usize::from(!is_hit);

        let path = FieldPath::from(PATHS[rng.usize(..PATHS.len())]);
        let cut = Cut { paths: vec![path.clone()], conditions };
        let Some(excerpt) = cut.apply(&stored).unwrap() else {
            assert!(!has_match, "{events:?}");
            pruned += 1;
            continue;
        };
        let cut =
            Table::open(&Chunk::parse_excerpt(&excerpt).unwrap()).unwrap().values(&path).unwrap();
        let values = whole.values(&path).unwrap();
        assert!((0..count).all(|event| cut.get(event) == values.get(event)), "{path}");
    }
    assert!(matched > 200 && pruned > 200 && spared > 200, "{matched} {pruned} {spared}");
}

//! What a search passes over cannot match, and what it keeps reads as the whole chunk does.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

use bytes::Bytes;
use epochring_blob::msgpack::Reader;
use epochring_blob::search::{Condition, Cut, FieldPath, FieldTree, Index, Span, Stripe};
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

#[test]
fn a_stripe_has_the_values_of_its_chunks_and_loses_no_event_that_matches() {
    let (mut rng, mut pruned) = (Rng::with_seed(2), 0);
    let paths = PATHS.map(FieldPath::from);
    let wanted = Vec::from_iter([None].into_iter().chain(paths.iter().map(Some)));
    for _ in 0..150 {
        let (kinds, ids) = (rng.u8(1..=5), [3, 300, u32::MAX][rng.usize(..3)]);
        let chunks = Vec::from_iter((0..rng.usize(1..6)).map(|_| {
            let events = Vec::from_iter((0..[1, 40, 400][rng.usize(..3)]).map(|_| {
                let mut event = json!({"m": {"a": value(&mut rng, kinds), "x.y": rng.u32(..ids)}});
                event[["a", "b"][rng.usize(..2)]] = value(&mut rng, kinds);
                event
            }));
            pack(&events, [Layout::Columns, Layout::Rows][rng.usize(..2)])
        }));
        let pieces = Stripe::merge(&chunks, &wanted).unwrap();
        let pieces = Vec::from_iter(pieces.into_iter().map(Option::unwrap));
        let chunks = Vec::from_iter(chunks.iter().map(|it| Chunk::parse(it).unwrap()));
        let open = || Stripe::open(&paths, &pieces).unwrap();
        assert_eq!(open().sizes(), Vec::from_iter(chunks.iter().map(|it| it.header.events)));

        for (name, path) in PATHS.iter().zip(&paths) {
            let expected = Vec::from_iter(chunks.iter().flat_map(|chunk| {
                let values = Table::open(chunk).unwrap().values(path).unwrap();
                (0..values.events()).map(move |at| values.get(at).unwrap_or(&[0xc0]).to_vec())
            }));
            let all = open().values(path, None).unwrap();
            assert!((0..all.events()).map(|at| all.get(at).unwrap()).eq(&expected), "{path}");
            let few = Vec::from_iter((0..expected.len() as u32).filter(|_| rng.u8(..20) == 0));
            let some = open().values(path, Some(&few)).unwrap();
            assert!(few.iter().all(|&at| some.get(at as usize) == all.get(at as usize)), "{path}");

            let condition = condition(&mut rng, name);
            if !open().may_meet(&condition) {
                let mut tokens = expected.iter().map(|it| Reader::new(it).token().unwrap());
                assert!(!tokens.any(|token| condition.admits(token)));
                pruned += 1;
            }
        }
    }
    assert!(pruned > 200, "{pruned}");
}

#[test]
fn a_stripe_leaves_out_what_is_too_large_and_refuses_pieces_that_do_not_fit() {
    let paths = ["n", "text"].map(FieldPath::from);
    let chunk = |first: usize| {
        let event = |n: usize| json!({"n": n, "text": format!("{n:01000}")});
        pack(&Vec::from_iter((first..first + 1000).map(event)), Layout::Columns)
    };
    let (chunks, wanted) = ([0, 1000, 2000].map(chunk), [None, Some(&paths[0]), Some(&paths[1])]);
    let [Some(sizes), Some(column), None] = &Stripe::merge(&chunks, &wanted).unwrap()[..] else {
        panic!("only the texts are too large");
    };
    let fewer = Stripe::merge(&chunks[..2], &wanted).unwrap().remove(0).unwrap();
    let flipped =
        Bytes::from_iter(column.iter().enumerate().map(|(at, it)| it ^ u8::from(at == 20)));
    let opens = |pieces: &[&Bytes]| Stripe::open(&paths[..1], pieces).is_ok();
    assert!(opens(&[sizes, column]));
    for pieces in [&[][..], &[sizes], &[column, sizes], &[&fewer, column], &[sizes, &flipped]] {
        assert!(!opens(pieces));
    }

    let many = pack(&vec![json!({"n": 1}); 100_000], Layout::Columns);
    assert_eq!(Stripe::merge(&vec![many; 3], &wanted).unwrap(), [None, None, None]);
}

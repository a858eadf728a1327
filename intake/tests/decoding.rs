//! Both decoders keep every good event, and name the reason for everything else.

mod support;

use epochring_intake::{Event, Input, Tag};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;
use support::{decoder, json_of, show};

/// Each event as JSON, and each rejection as its reason.
fn decode(bytes: impl AsRef<[u8]>) -> Vec<String> {
    let (mut decoder, mut input) = (decoder(), Input::new(bytes.as_ref()));
    std::iter::from_fn(|| decoder.next(&mut input).map(show)).collect()
}

fn with_event<T>(text: &str, look: impl FnOnce(Event<'_>) -> T) -> T {
    look(decoder().next(&mut Input::new(text.as_bytes())).expect("input").expect("an event"))
}

fn maps() -> impl Strategy<Value = Value> {
    let text = || prop_oneof![".{0,40}", "[a\"\\\\\n\u{0}\u{7f}é😀]{0,300}"];
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        (any::<i64>(), 0..64).prop_map(|(number, shift)| Value::from(number >> shift)),
        (any::<u64>(), 0..64).prop_map(|(number, shift)| Value::from(number >> shift)),
        any::<f64>().prop_map(Value::from),
        text().prop_map(Value::from),
    ];
    let value = scalar.prop_recursive(3, 60, 20, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..20).prop_map(Value::from),
            prop::collection::vec((".{0,12}", inner), 0..20).prop_map(Value::from_iter),
        ]
    });
    prop::collection::vec((text(), value), 0..6).prop_map(Value::from_iter)
}

/// JSON maps of so few keys that their shapes overlap, and that some have a key twice.
fn alike_maps() -> impl Strategy<Value = String> {
    fn map(value: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
        let key = r#""(a|ab|type|typ\\u0065|epoch|dc|x{29}|x{30})" ?:"#;
        let members =
            prop::collection::vec((key, value).prop_map(|(key, value)| key + &value), 0..5);
        members.prop_map(|members| format!("{{{}}}", members.join(",")))
    }
    let scalar = r#"1|1700000000|"a"|"b\\n"|null|\[\]"#;
    let wide = Just(Value::from_iter((0..20).map(|key| (key.to_string(), key))).to_string());
    map(
        prop_oneof![6 => scalar, 3 => map(scalar), 1 => map(scalar).prop_map(|it| format!("[{it},{it}]")), 1 => wide],
    )
}

fn parse(json: &str) -> Value {
    serde_json::from_str(json).expect("valid JSON")
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn every_encoding_gives_the_same_events(events in prop::collection::vec(maps(), 1..4)) {
        let each = |encode: fn(&Value) -> Vec<u8>| events.iter().flat_map(encode).collect::<Vec<_>>();
        for bytes in [
            each(|event| format!("{event}\r\n").into_bytes()),
            each(|event| format!("{event:#}").into_bytes()),
            each(|event| rmp_serde::to_vec(event).unwrap()),
            serde_json::to_vec(&events).unwrap(),
            rmp_serde::to_vec(&events).unwrap(),
        ] {
            let decoded: Vec<Value> = decode(bytes).iter().map(|json| parse(json)).collect();
            prop_assert_eq!(&decoded, &events);
        }
    }

    /// MessagePack takes none of the JSON reader's short cuts, and a new decoder knows no shapes.
    #[test]
    fn what_came_before_an_event_changes_nothing(events in prop::collection::vec(alike_maps(), 1..30)) {
        let describe = |event: Event<'_>| (event.bytes.to_vec(), format!("{:?}", (event.tags.epoch(), event.tags.texts())));
        let mut reused = decoder();
        for json in events {
            let seen = describe(reused.next(&mut Input::new(json.as_bytes())).unwrap().unwrap());
            prop_assert_eq!(&seen, &with_event(&json, describe));
            prop_assert_eq!(&seen, &describe(decoder().next(&mut Input::new(&seen.0)).unwrap().unwrap()));
            prop_assert_eq!(parse(&json_of(&seen.0)), parse(&json));
        }
    }

    #[test]
    fn a_number_is_read_as_serde_json_reads_it(number in "-?(0|[1-9][0-9]{0,17})(\\.[0-9]{1,17})?") {
        let json = format!(r#"{{"n":{number}}}"#);
        prop_assert_eq!(with_event(&json, |event| event.bytes.to_vec()), rmp_serde::to_vec(&parse(&json)).unwrap());
    }

    #[test]
    fn json_becomes_the_shortest_msgpack(event in maps()) {
        let transcoded = with_event(&event.to_string(), |event| event.bytes.to_vec());
        prop_assert_eq!(transcoded, rmp_serde::to_vec(&event).unwrap());
    }

    #[test]
    fn a_cut_event_is_rejected_and_those_before_it_are_kept(event in maps(), at: prop::sample::Index) {
        for bytes in [serde_json::to_vec(&event).unwrap(), rmp_serde::to_vec(&event).unwrap()] {
            let cut = &bytes[..at.index(bytes.len())];
            let mut expected = decode(&bytes);
            expected.extend((!cut.is_empty()).then(|| "truncated".to_owned()));
            prop_assert_eq!(decode([&bytes, cut].concat()), expected);
        }
    }

    #[test]
    fn altered_json_is_taken_exactly_when_serde_json_takes_it(
        event in maps(), at: prop::sample::Index, byte in prop_oneof![any::<u8>(), 0x20..0x7fu8],
    ) {
        let mut bytes = serde_json::to_vec(&event).unwrap();
        let at = 1 + at.index(bytes.len() - 1);
        bytes[at] = byte;
        let (mut decoder, mut input) = (decoder(), Input::new(&bytes));
        let ours = decoder.next(&mut input).unwrap().ok().map(|event| json_of(event.bytes));
        match serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>().next().unwrap() {
            Ok(theirs) => prop_assert_eq!(ours.map(|json| parse(&json)), Some(theirs)),
            Err(error) if error.to_string().contains("out of range") => {}
            Err(_) => prop_assert_eq!(ours, None),
        }
    }

    #[test]
    fn altered_msgpack_gives_only_valid_events(event in maps(), at: prop::sample::Index, byte: u8) {
        let mut bytes = rmp_serde::to_vec(&event).unwrap();
        let at = at.index(bytes.len());
        bytes[at] = byte;
        for json in decode([b"\x81\xa1a\x01", &bytes[..]].concat()).iter().filter(|item| item.starts_with('{')) {
            prop_assert!(serde_json::from_str::<serde::de::IgnoredAny>(json).is_ok());
        }
    }
}

#[test]
fn good_events_around_bad_input_are_kept() {
    let cases: [(&[u8], &[&str]); 15] = [
        (b"[{\"a\":1},None,{\"a\":1}]", &["A", "bad_json", "A"]),
        (b"{\"a\":1}junk{\"a\":1}", &["A", "unknown_format", "A"]),
        (b"{\"a\":1}},\"b\":{\"inner\":2}}", &["A", "unknown_format"]),
        (b"{\"a\":1}\n{\"b\":\n{\"a\":1}", &["A", "truncated", "A"]),
        (b"{\"a\":1}\n{\"b\":\"cut\n{\"a\":1}", &["A", "bad_json", "A"]),
        (b"{\"a\":1}{b:{\"inner\":2}}{\"a\":1}", &["A", "bad_json", "A"]),
        (b"[{\"a\":1},5,[6],{x},{\"a\":1}]", &["A", "not_a_map", "not_a_map", "bad_json", "A"]),
        (b"hello {\"inner\":2}\n[INFO] x\n{\"a\":1}", &["unknown_format", "unknown_format", "A"]),
        (b"{\n \"b\": [\n  {\"inner\":2},\n ]\n}\n{\"a\":1}", &["bad_json", "A"]),
        (b"{\"b\":\"men\xfa\"}{\"a\":1}", &["not_utf8", "A"]),
        (b"\xef\xbb\xbf{\"a\":1}\0", &["A"]),
        (b"\x81\xa1a\x01\x05\xc1\x81\xa1a\x01", &["A", "not_a_map", "bad_msgpack", "A"]),
        (b"\x05\x81\xa1a\x01", &["not_a_map", "A"]),
        (b"\x93\x81\xa1a\x01\xc0\x81\xa1", &["A", "not_a_map", "truncated"]),
        (b"\xdf\xff\xff\xff\xff", &["truncated"]),
    ];
    for (input, expected) in cases {
        let expected: Vec<_> =
            expected.iter().map(|item| item.replace('A', r#"{"a":1}"#)).collect();
        assert_eq!(decode(input), expected, "{}", input.escape_ascii());
    }
}

#[test]
fn limits_are_exact() {
    let json = |depth| format!("{}1{}", r#"{"a":"#.repeat(depth), "}".repeat(depth));
    let msgpack = |depth| [&b"\x81\xa1a".repeat(depth)[..], b"\x01"].concat();
    assert_eq!(decode(json(128)), [json(128)]);
    assert_eq!(decode(msgpack(128)), [json(128)]);
    for depth in [129, 20_000] {
        assert_eq!(decode(json(depth) + &json(1)), ["too_deep".into(), json(1)]);
        assert_eq!(decode([msgpack(depth), msgpack(1)].concat()), ["too_deep".into(), json(1)]);
    }
    let sized = |bytes: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(bytes - 8));
    assert!(decode(sized(1 << 20)) == [sized(1 << 20)]);
    assert_eq!(decode(sized((1 << 20) + 1)), ["too_large"]);
}

#[test]
fn numbers_and_broken_pairs_come_back_as_sent() {
    let event = concat!(
        r#"{"z":[18446744073709551615,-9223372036854775808,1.0,-0.0,0.1,5e-324],"#,
        r#""a":[18446744073709551616,-9223372036854775809,1e400,-1.5E-400],"m":"cut \ud83d"}"#
    );
    assert_eq!(decode(event), [event]);
}

#[test]
fn the_last_of_a_repeated_key_wins_at_any_depth() {
    let event = r#"{"type":"a","n":[{"k":1,"j":2,"\u006b":3}],"type":"b"}"#;
    assert_eq!(decode(event), [r#"{"type":"b","n":[{"k":3,"j":2}]}"#]);
    with_event(event, |event| assert_eq!(event.tags.texts()[1], Tag::Given("b".into())));
    assert_eq!(decode(b"\x82\x01\xa1x\xa11\xa1y"), [r#"{"1":"y"}"#]);

    let wide: String = (0..100).map(|key| format!(r#""k{key}":0,"#)).collect();
    let expected = format!("{{{}}}", wide.trim_end_matches(','));
    assert_eq!(decode(format!(r#"{{{wide}"k0":1}}"#)), [expected.replacen(":0", ":1", 1)]);
}

#[test]
fn what_json_cannot_say_has_one_form() {
    let cases: [(&[u8], &str); 7] = [
        (b"\x81\xa1t\xd6\xff\x65\x53\xf1\x00", r#"{"t":"2023-11-14T22:13:20Z"}"#),
        (b"\x81\xa1x\xd5\x07pq", r#"{"x":{"$ext":7,"data":"cHE="}}"#),
        (b"\x81\xa1x\xd5\x80pq", r#"{"x":{"$ext":-128,"data":"cHE="}}"#),
        (b"\x81\xc4\x01b\xc4\x02\x00\xff", r#"{"b":{"$binary":"AP8="}}"#),
        (b"\x81\xa1s\xa1\xfa", r#"{"s":{"$binary":"+g=="}}"#),
        (b"\x81\xa1f\xca\x7f\xc0\x00\x00", r#"{"f":"NaN"}"#),
        (b"\x83\xff\x01\xc3\x02\x91\x01\x03", r#"{"-1":1,"true":2,"$msgpack:kQE=":3}"#),
    ];
    for (input, expected) in cases {
        assert_eq!(decode(input), [expected]);
    }
}

#[test]
fn an_epoch_is_read_in_any_unit() {
    let epoch = |value| with_event(&format!(r#"{{"epoch":{value}}}"#), |event| event.tags.epoch());
    for value in [
        "1700000000",
        "1700000000.25",
        "1700000000250",
        "1700000000250000",
        "1700000000250000000",
        r#""1700000000""#,
        r#""2023-11-14T23:13:20.9+01:00""#,
    ] {
        assert_eq!(epoch(value), Tag::Given(1_700_000_000), "{value}");
    }
    for value in ["3", "-1700000000", "1e300", "{}", r#""soon""#, r#""2023-11-14T22:13:20""#] {
        assert_eq!(epoch(value), Tag::Unusable, "{value}");
    }
    assert_eq!(epoch("null"), Tag::Missing);
}

#[test]
fn only_short_top_level_texts_and_integers_serve_as_tags() {
    let event = format!(r#"{{"dc":2,"type":"{}","inner":{{"subtype":"x"}}}}"#, "x".repeat(129));
    with_event(&event, |event| {
        assert_eq!(event.tags.texts(), [Tag::Given("2".into()), Tag::Unusable, Tag::Missing]);
    });
}

#[test]
fn a_field_is_set_in_place_or_at_the_end() {
    let set = |text| with_event(text, |event| json_of(&event.with_field("type", "t")));
    assert_eq!(set(r#"{"type":1,"a":2}"#), r#"{"type":"t","a":2}"#);
    assert_eq!(set(r#"{"a":2}"#), r#"{"a":2,"type":"t"}"#);
}

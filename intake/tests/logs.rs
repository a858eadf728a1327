//! Files of JSON, MessagePack, access logs, syslog and other text.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod support;

use std::io::{self, Read, Write};

use epochring_intake::file::{self, FileError, Format, Options};
use epochring_intake::{Rule, TimeSettings};
use support::{decoder, detect, import, in_zone, second, show, timed_by, with_times};

fn items(bytes: impl AsRef<[u8]>) -> Vec<String> {
    detect("", bytes).unwrap().items
}

#[test]
fn an_access_log_gives_typed_fields_whatever_its_requests_hold() {
    let log = r#"2001:db8::5 - - [03/Mar/2026:10:00:00 -0700] "" 400 - "-" "Tab 8\" kit"
192.0.2.1 - ann lee [03/Mar/2026:10:00:00 +0000] "GET /a b?\x22\xc3\xa9 HTTP/1.1" 200 12 "http://x/" ""
what is this
a.example:443 192.0.2.1 id - [03/Mar/2026:10:00:00 +0000] "\x16\x03\x01" 400 0
192.0.2.1 - - [03/Mar/2026:10:00:00 +0000] "GET /" 200 1 "-" "c\\" "10.0.0.1" 0.003
192.0.2.1 - - [03/Mar/2026:10:00:00 +0000] "GET / HTTP/1.0" 200 1 "-" "cut sh
"#;
    let imported = detect("", log).unwrap();
    let time = r#""time":"2026-03-03T10:00:00Z""#;
    let no_request = r#""method":null,"path":null,"protocol":null"#;
    assert_eq!(
        imported.items,
        [
            format!(
                r#"{{"host":"2001:db8::5","user":null,"time":"2026-03-03T17:00:00Z",{no_request},"request":"","status":400,"bytes":null,"referrer":null,"user_agent":"Tab 8\" kit"}}"#
            ),
            format!(
                r#"{{"host":"192.0.2.1","user":"ann lee",{time},"method":"GET","path":"/a b?\"é","protocol":"HTTP/1.1","status":200,"bytes":12,"referrer":"http://x/","user_agent":""}}"#
            ),
            "line 3: bad_access_line".into(),
            format!(
                r#"{{"vhost":"a.example:443","host":"192.0.2.1","ident":"id","user":null,{time},{no_request},"request":"\\x16\\x03\\x01","status":400,"bytes":0,"referrer":null,"user_agent":null}}"#
            ),
            format!(
                r#"{{"host":"192.0.2.1","user":null,{time},"method":"GET","path":"/","protocol":null,"status":200,"bytes":1,"referrer":null,"user_agent":"c\\","extra":"\"10.0.0.1\" 0.003"}}"#
            ),
            "line 6: truncated".into(),
        ]
    );
    assert_eq!(imported.seconds[0], Some(second("2026-03-03T17:00:00Z")));
}

#[test]
fn what_stands_before_the_client_is_read_for_what_it_is_or_not_at_all() {
    let rest = r#" - - [03/Mar/2026:10:00:00 +0000] "GET / HTTP/1.1" 200 1"#;
    let start = |before: &str| {
        items(format!("{before}{rest}"))[0].split(",\"user\"").next().unwrap().to_owned()
    };
    assert_eq!(start("a.example 192.0.2.1"), r#"{"vhost":"a.example","host":"192.0.2.1""#);
    assert_eq!(start("192.0.2.1, 192.0.2.2"), r#"{"host":"192.0.2.1, 192.0.2.2""#);
    for list in ["192.0.2.7, unknown", "\"192.0.2.7, unknown\""] {
        let expected = r#"{"forwarded_for":"192.0.2.7, unknown","host":"192.0.2.1""#;
        assert_eq!(start(&format!("{list} 192.0.2.1")), expected);
    }
    assert_eq!(start("- 192.0.2.1"), r#"{"host":"192.0.2.1""#);
    assert!(start("Mar  3 09:00:00 web nginx: 192.0.2.1").contains(r#""app":"nginx""#));
    for log in [format!("one two 192.0.2.1{rest}"), "2026-03-03T09:00:00Z INFO server: up".into()] {
        assert!(detect("", log).unwrap_err().contains("--rule"));
    }
}

#[test]
fn an_array_that_is_cut_between_its_items_is_reported() {
    assert_eq!(items("[{\"n\":1},\n"), [r#"{"n":1}"#, "line 2: truncated"]);
    assert_eq!(items("[{\"n\":1},{"), [r#"{"n":1}"#, "line 1: truncated"]);
}

#[test]
fn a_syslog_files_years_run_forward_up_to_its_last_write() {
    let log = "Dec 31 23:59:59 h a: 1\nJan  1 00:00:01 h a: 2\nDec 31 23:59:58 h a: 3\nnoise\n\
               2020-01-01T00:00:00.5+01:00 h a: 4\n";
    let imported = detect("", log).unwrap();
    let times = [
        "2025-12-31T23:59:59Z",
        "2026-01-01T00:00:01Z",
        "2025-12-31T23:59:58Z",
        "2019-12-31T23:00:00Z",
    ];
    assert_eq!(imported.seconds, times.map(|time| Some(second(time))));
    assert_eq!(imported.items[3], "line 4: bad_syslog");
    assert!(imported.notes.contains("starting in 2025; --year"));
    let times = TimeSettings { year: Some(2019), ..Default::default() };
    let earlier = import("", log, with_times(times)).unwrap();
    assert_eq!(earlier.seconds[1], Some(second("2020-01-01T00:00:01Z")));
}

#[test]
fn json_stays_as_it_is_and_lands_in_the_second_of_its_time_field() {
    let times = [
        "1700000000",
        "1700000000250",
        "1700000000.25",
        "\"1700000000250000\"",
        "\"2023-11-14 23:13:20\"",
    ];
    let events = times.map(|time| format!(r#"{{"a":{{"b.c":{time}}}}}"#));
    let file = events.join("\n") + "\n{\"a\":{\"b.c\":17}}\n{\"a\":1}";
    let options = Options { times: in_zone("Europe/Berlin"), ..timed_by("a.b.c") };
    let imported = import("", file, options).unwrap();
    assert_eq!(imported.items[..5], events);
    assert_eq!(imported.items[5..], ["line 6: bad_time", "line 7: no_time"]);
    assert_eq!(imported.seconds, [Some(1_700_000_000); 5]);
    assert!(import("", "{\"a\":1}", timed_by("b")).unwrap_err().contains("check --time-field"));
}

#[test]
fn one_date_far_down_settles_the_order_of_all() {
    let file = "{\"t\":\"03/04/2026\"}\n".repeat(50_000);
    assert!(import("", &file, timed_by("t")).unwrap_err().contains("--date-order"));
    let imported = import("", file + "{\"t\":\"03/25/2026\"}", timed_by("t")).unwrap();
    assert_eq!(imported.seconds[0], Some(second("2026-03-04T00:00:00Z")));
}

#[test]
fn a_rule_types_its_groups_and_joins_a_stack_trace() {
    let log = "2026-03-03 10:00:00,250 ERROR 12 failed, badly\r\n\tat one\r\n\r\n\tat two\r\n\
               2026-03-03 10:00:01,000 INFO - fine\r\n2026-03-03 10:00:02,000 INFO x odd\r\n2026 what\r\n";
    assert!(detect("", log).unwrap_err().contains("--rule"));
    let rule = |pattern: &str| Options {
        rule: Some(pattern.parse().unwrap()),
        record_start: r"\d{4}".parse().ok(),
        ..Options::default()
    };
    let pattern = r"(?<time>\S+ \S+) (?<level>\w+) (?P<ms:int>\S+) (?<message>.*)";
    let imported = import("", log, rule(pattern)).unwrap();
    assert_eq!(
        imported.items,
        [
            r#"{"time":"2026-03-03T10:00:00.25Z","level":"ERROR","ms":12,"message":"failed, badly\n\tat one\n\n\tat two"}"#,
            r#"{"time":"2026-03-03T10:00:01Z","level":"INFO","ms":null,"message":"fine"}"#,
            "line 6: bad_value",
            "line 7: no_match",
        ]
    );
    let before_huge =
        import("", format!("2026 one\n2027{}\n", "x".repeat(3 << 20)), rule("(?<all>.*)"));
    assert_eq!(before_huge.unwrap().items, [r#"{"all":"2026 one"}"#, "line 2: too_large"]);
    let partial = import("", log, rule(r"(?<year:int>\d+)\S* ")).unwrap();
    assert_eq!(partial.items[3], r#"{"year":2026,"rest":"what"}"#);
    let bad_rules = ["(?<a:date>.)", "(.)", "(?<a>"];
    assert!(bad_rules.iter().all(|pattern| pattern.parse::<Rule>().is_err()));
}

#[test]
fn formats_and_compression_are_detected() {
    let expected = [r#"{"n":1}"#, r#"{"n":"é"}"#];
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
    };
    let two_members = [gzip("{\"n\":1}\n"), gzip("{\"n\":\"é\"}\n")].concat();
    for bytes in [
        &b"[\n {\"n\": 1},\n {\"n\": \"\xc3\xa9\"}\n]"[..],
        b"{\"n\":1}\r{\"n\":\"\xe9\"}\r",
        b"\x92\x81\xa1n\x01\x81\xa1n\xa2\xc3\xa9",
        b"\x81\xa1n\x01\x81\xa1n\xa2\xc3\xa9",
        &two_members,
    ] {
        assert_eq!(items(bytes), expected, "{}", bytes.escape_ascii());
    }
    assert_eq!(items(b"\xdcber,n\nx,1\n"), [r#"{"über":"x","n":1}"#]);
    assert!(detect("", &two_members[..two_members.len() - 9]).is_err());
    assert!(detect("", b"PK\x03\x04..").unwrap_err().contains("save it as CSV"));
}

#[test]
fn a_huge_record_is_rejected_and_the_rest_go_on() {
    let huge = "}\\\"x".repeat(1 << 20);
    let array = format!("[{{\"n\":1}},\n{{\"a\":{{\"b\":\"{huge}\"}}}},{{\"n\":2}}]");
    assert_eq!(items(array), [r#"{"n":1}"#, "line 2: too_large", r#"{"n":2}"#]);
    let lines = format!("{{\"n\":1}}\n{{\"a\":\"{huge}\n{{\"n\":2}}\nx{huge}\n{{\"n\":3}}");
    assert_eq!(
        items(lines),
        [r#"{"n":1}"#, "line 2: too_large", r#"{"n":2}"#, "line 4: too_large", r#"{"n":3}"#]
    );
    let text = Options { format: Some(Format::Text), ..Options::default() };
    let imported = import("", format!("a\n{huge}\n\nb\n{huge}"), text).unwrap();
    assert_eq!(
        imported.items,
        [r#"{"message":"a"}"#, "line 2: too_large", r#"{"message":"b"}"#, "line 5: too_large"]
    );
}

#[test]
fn a_character_or_a_line_end_may_span_two_reads() {
    let line = "{\"s\":\"é€😀\"}";
    let items = items(format!("{line}\r\n").repeat(300_000));
    assert!(items.len() == 300_000 && items.iter().all(|item| item == line));
}

/// Gives out its bytes a few at a time, as a pipe may.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.1.min(buffer.len());
        self.0.read(&mut buffer[..length])
    }
}

#[test]
fn items_and_their_lines_do_not_depend_on_where_reads_end() {
    let text =
        "\u{feff}[{\"a\":12},\n{\n \"b\": \"é\"\n}]\n\nnot {json}\n{\"c\":\n{\"d\":1.5}\n{\"e\"";
    let expected = [
        r#"line 1: {"a":12}"#,
        r#"line 2: {"b":"é"}"#,
        "line 6: unknown_format",
        "line 7: bad_json",
        r#"line 8: {"d":1.5}"#,
        "line 9: truncated",
    ];
    let utf_16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes().to_vec(), utf_16] {
        for read_bytes in 1..=bytes.len() {
            let mut items = Vec::new();
            file::read_events(Trickle(&bytes, read_bytes), &mut decoder(), |item, _| {
                items.push(format!("{}: {}", item.place, show(item.decoded)));
                Ok::<_, FileError>(())
            })
            .unwrap();
            assert_eq!(items, expected, "{read_bytes} bytes to a read");
        }
    }
}

#[test]
fn a_w3c_log_follows_its_directives() {
    let log = "#Version: 1.0\n#Fields: date time cs-uri-stem sc-status cs(User-Agent)\n\
               2026-03-04 10:00:00 /404 404 -\n2026-03-04 10:00:01 /a 200 \"a b\"\n2026-03-04 cut\n\
               #Date: 2026-03-05 00:00:00\n#Fields: time time-taken\n00:00:02\t0.25\n";
    let imported = detect("", log).unwrap();
    assert_eq!(
        imported.items,
        [
            r#"{"date":"2026-03-04","time":"2026-03-04T10:00:00Z","cs-uri-stem":"/404","sc-status":404,"cs(user-agent)":null}"#,
            r#"{"date":"2026-03-04","time":"2026-03-04T10:00:01Z","cs-uri-stem":"/a","sc-status":200,"cs(user-agent)":"a b"}"#,
            "line 5: field_count",
            r#"{"time":"2026-03-05T00:00:02Z","time-taken":0.25}"#,
        ]
    );
    for (directive, hour) in [("", "10"), ("#Time Format: Local\n", "09")] {
        let zoned = import("", directive.to_owned() + log, with_times(in_zone("+01:00")));
        assert_eq!(zoned.unwrap().seconds[0], Some(second(&format!("2026-03-04T{hour}:00:00Z"))));
    }
    assert_eq!(imported.seconds[2], Some(second("2026-03-05T00:00:02Z")));
}

#[test]
fn the_nuls_that_a_crash_leaves_cost_no_line() {
    let nuls = "\0".repeat(3 << 20);
    let log = format!(
        "{nuls}Mar  4 10:00:00 h a: cut sh\0\0\0\0\0Mar  4 10:05:00 h b: up\n{nuls}Mar  4 10:06:00 h c: on\n\0\0"
    );
    let tails = Vec::from_iter(items(log).into_iter().map(|item| item[42..].to_owned()));
    let tail = |(app, message)| format!(r#""app":"{app}","message":"{message}"}}"#);
    assert_eq!(tails, [("a", "cut sh"), ("b", "up"), ("c", "on")].map(tail));
    assert_eq!(items("a,b\n1,2\n\0\0\0\x003,4\n"), [r#"{"a":1,"b":2}"#, r#"{"a":3,"b":4}"#]);
}

#[test]
fn pythons_nan_and_infinity_cost_no_line() {
    assert_eq!(
        items("{\"a\": NaN, \"b\": [Infinity, -Infinity]}\n{\"a\": Nan}\n"),
        [r#"{"a":"NaN","b":["Infinity","-Infinity"]}"#, "line 2: bad_json"]
    );
}

#[test]
fn a_syslog_file_is_known_by_the_first_lines_of_its_records() {
    let log = "Mar  4 09:00:00 h a: failed\n\tat one\n\tat two\n\tat three\n";
    let joined = Options { record_start: r"\w".parse().ok(), ..Options::default() };
    let joined = import("", log, joined).unwrap();
    assert!(joined.items[0].ends_with(r#"failed\n\tat one\n\tat two\n\tat three"}"#));
    assert_eq!(items(log)[1], "line 2: bad_syslog");
    assert_eq!(
        items("2026-03-04T10:00:00Z h app - ID7 [a b=\"c\"] up\n"),
        [
            r#"{"time":"2026-03-04T10:00:00Z","host":"h","app":"app","msgid":"ID7","data":{"a":{"b":"c"}},"message":"up"}"#
        ]
    );
    assert!(detect("", "Mar  4 09:00:00 CST h a: x\n").unwrap_err().contains("--zone"));
}

#[test]
fn a_w3c_log_with_times_of_day_alone_goes_on_past_midnight() {
    let log = "#Date: 2026-03-04 23:00:00\n#Fields: time\n23:59:59\n23:59:58\n00:00:01\n12:00:00\n\
               00:30:00\n#Date: 2026-03-01 00:00:00\n00:00:00\n";
    let expected =
        ["04T23:59:59", "04T23:59:58", "05T00:00:01", "05T12:00:00", "06T00:30:00", "01T00:00:00"];
    assert_eq!(
        detect("", log).unwrap().seconds,
        expected.map(|time| Some(second(&format!("2026-03-{time}Z"))))
    );
}

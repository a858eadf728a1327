//! Syslog as its senders write it, in datagrams and in streams.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod support;

use epochring_intake::{Frames, Messages, Tag, parse_zone};
use support::{decoder, second, show};

const NOW: &str = "2026-03-03T12:00:00Z";

/// Each event as JSON with its epoch, and each rejection as its reason.
fn receive(messages: &mut Messages, now: &str, message: &[u8]) -> Vec<(String, Option<u64>)> {
    let mut received = Vec::new();
    messages.parse(message, [192, 0, 2, 7].into(), second(now), |decoded| {
        let epoch = decoded.ok().and_then(|event| match event.tags.epoch() {
            Tag::Given(second) => Some(second),
            _ => None,
        });
        received.push((show(decoded), epoch));
    });
    received
}

fn one(now: &str, message: impl AsRef<[u8]>) -> (String, Option<u64>) {
    let mut received = receive(&mut Messages::new(decoder(), None, None), now, message.as_ref());
    assert_eq!(received.len(), 1);
    received.remove(0)
}

/// The fields after the facility and the severity.
fn fields(message: impl AsRef<[u8]>) -> String {
    one(NOW, message).0.replace(r#""facility":"user","severity":"info","#, "")
}

#[test]
fn both_rfcs_give_their_header_as_fields() {
    assert_eq!(
        one(NOW, "<165>Mar  3 09:00:00 web1 postfix/smtpd[42]: a: b\n").0,
        r#"{"facility":"local4","severity":"notice","time":"2026-03-03T09:00:00Z","host":"web1","app":"postfix/smtpd","pid":42,"message":"a: b"}"#
    );
    assert_eq!(
        fields(
            r#"<14>1 2026-03-03T09:00:00.25+01:00 web1 shop w7 PAY [a@1 k="x\"\]\n" ip="1" ip="2"][b] paid"#
        ),
        r#"{"time":"2026-03-03T08:00:00.25Z","host":"web1","app":"shop","pid":"w7","msgid":"PAY","data":{"a@1":{"k":"x\"]\\n","ip":["1","2"]},"b":{}},"message":"paid"}"#
    );
}

#[test]
fn what_fits_no_header_stays_in_the_message() {
    for (sent, expected) in [
        ("<14>just words\0", r#"{"message":"just words"}"#),
        ("<14>shop: paid", r#"{"app":"shop","message":"paid"}"#),
        ("<14>see http://x: y", r#"{"message":"see http://x: y"}"#),
        ("<14>Mar 3: a note", r#"{"message":"Mar 3: a note"}"#),
        ("<14>1 apple is left in the box", r#"{"message":"1 apple is left in the box"}"#),
        ("<14>Feb 30 09:00:00 web1 x", r#"{"message":"Feb 30 09:00:00 web1 x"}"#),
        ("<14>1 - - - - - [open", r#"{"message":"[open"}"#),
        ("<14>1 - - - - - -", r#"{"message":""}"#),
        (
            "<14>Mar  3 09:00:00 shop[1]: x",
            r#"{"time":"2026-03-03T09:00:00Z","app":"shop","pid":1,"message":"x"}"#,
        ),
        (
            "<14>Mar 03 2025 09:00:00: %ASA-6: x",
            r#"{"time":"2025-03-03T09:00:00Z","app":"%ASA-6","message":"x"}"#,
        ),
        ("<14>shop: {\"n\":1} and more", r#"{"app":"shop","message":"{\"n\":1} and more"}"#),
        (
            "<14>123: *Mar  3 09:00:00.5: %SYS-5-I: x",
            r#"{"time":"2026-03-03T09:00:00.5Z","app":"%SYS-5-I","msgid":"123","message":"x"}"#,
        ),
        ("<192>x", "unknown_format"),
        ("<html>", "unknown_format"),
    ] {
        assert_eq!(fields(sent), expected, "{sent}");
    }
}

#[test]
fn a_year_a_zone_or_a_counter_is_neither_host_nor_app() {
    for (header, more) in [
        ("Mar  3 09:00:00 2026 h a:", ""),
        ("2026 Mar  3 09:00:00 h a:", ""),
        ("Tue Mar  3 09:00:00 2026 h a:", ""),
        ("Mar  3 10:00:00 CET h a:", ""),
        ("Mar  3 09:00:00 UTC 2026 h a:", ""),
        ("Mar 03 2026 04:00:00 EST h : a:", ""),
        ("Mar  3 11:00:00 +0200 h a:", ""),
        ("Mar  3 12:00:00 +03 h a:", ""),
        ("Mar  3 17:00:00 GMT+8 h a:", ""),
        ("Mar  3 16:00:00 ICT h a:", ""),
        ("Mar  3 10:00:00 WEST h a:", ""),
        ("5: h: 000077: Mar  3 09:00:00.000 UTC: a:", r#""msgid":"000077","#),
        (": 2026 Mar  3 09:00:00 UTC: h a:", ""),
        ("Mar  3 09:00:00 h user.info a:", ""),
        ("77 Mar  3 09:00:00 h a:", r#""msgid":"77","#),
        ("77: h: .Mar  3 2026 09:00:00.000 UTC: a:", r#""msgid":"77","#),
        ("5: 000077: h: Mar  3 09:00:00: a:", r#""msgid":"000077","#),
        ("Mar  3 09:00:00 h 77: a:", r#""msgid":"77","#),
    ] {
        let expected = format!(
            r#"{{"time":"2026-03-03T09:00:00Z","host":"h","app":"a",{more}"message":"x"}}"#
        );
        assert_eq!(fields(format!("<14>{header} x")), expected, "{header}");
    }
    for (sent, expected) in [
        (
            "Mar  3 09:00:00 CST h a: x",
            r#"{"local_time":"Mar  3 09:00:00 CST","host":"h","app":"a","message":"x"}"#,
        ),
        (
            "Mar  3 09:00:00 WEST a[1]: x",
            r#"{"time":"2026-03-03T09:00:00Z","host":"WEST","app":"a","pid":1,"message":"x"}"#,
        ),
        (
            "7: h: Mar  3 09:00:00 Berlin: %A-1-B: x",
            r#"{"local_time":"Mar  3 09:00:00","host":"h","app":"%A-1-B","msgid":"7","message":"x"}"#,
        ),
        (
            "Mar  3 09:00:00 h Failed to open row[3]: x",
            r#"{"time":"2026-03-03T09:00:00Z","host":"h","message":"Failed to open row[3]: x"}"#,
        ),
        (
            "2026-03-03T09:00:00Z h sent 12 files - all",
            r#"{"time":"2026-03-03T09:00:00Z","host":"h","message":"sent 12 files - all"}"#,
        ),
        (
            "7: 1w2d: %LINK-3-UP: x",
            r#"{"local_time":"1w2d","app":"%LINK-3-UP","msgid":"7","message":"x"}"#,
        ),
        (
            "Mar  3 09:00:00 h 7: *Mar  1 00:04:00.1: %A-1-B: x",
            r#"{"time":"2026-03-03T09:00:00Z","local_time":"Mar  1 00:04:00.1","host":"h","app":"%A-1-B","msgid":"7","message":"x"}"#,
        ),
    ] {
        assert_eq!(fields(format!("<14>{sent}")), expected);
    }
}

#[test]
fn no_part_of_a_vendors_header_is_lost_or_taken_for_another() {
    let ios_xr = "7: RP/0/CPU0:Mar  3 09:00:00.000 UTC: a[1]: %B: x";
    let of_card = r#""location":"RP/0/CPU0","app":"a","pid":1,"msgid":"7","message":"%B: x"}"#;
    for sent in [ios_xr, &ios_xr.replace("UTC", "")] {
        assert!(fields(format!("<14>{sent}")).ends_with(&format!(r#"00Z",{of_card}"#)), "{sent}");
    }
    for (sent, expected) in [
        (ios_xr, &*format!(r#""host":"r1",{of_card}"#)),
        ("7: h: Mar  3 09:00:00: %B: x", r#""host":"h","relay_host":"r1","app":"%B","#),
        ("alert manager[1]: x", r#""host":"r1","app":"alert manager","pid":1,"#),
        ("info a[1]: x", r#""host":"r1","app":"a","pid":1,"#),
    ] {
        let event = fields(format!("<14>Mar  3 09:00:00 r1 {sent}"));
        assert!(event.contains(expected), "{event}");
    }
    for (sent, host) in [
        ("web1/10.0.0.1 a: x", "web1/10.0.0.1"),
        ("src@web1 a[1]: x", "src@web1"),
        ("slot1/f5 info a[1]: x", "slot1/f5"),
        ("2048 a[1]: x", "2048"),
        ("Message forwarded from aix1: a[1]: x", "aix1"),
    ] {
        let event = fields(format!("<14>Mar  3 09:00:00 {sent}"));
        let expected = format!(r#"{{"time":"2026-03-03T09:00:00Z","host":"{host}","app":"a","#);
        assert!(event.starts_with(&expected), "{event}");
    }
    let without_host = fields("<14>Mar  3 09:00:00 I/O error: x");
    assert!(without_host.ends_with(r#"Z","message":"I/O error: x"}"#));
    let from_a_file = support::detect("", "Mar  3 09:00:00 f5 err a[1]: x\n");
    assert!(from_a_file.unwrap().items[0].starts_with(r#"{"severity":"err","#));
}

#[test]
fn a_programs_name_and_pid_are_found_however_it_is_called() {
    for (tag, app, message) in [
        ("getty@tty1[7]: x", "getty@tty1", "x"),
        ("Web Helper (GPU)[7]: x", "Web Helper (GPU)", "x"),
        ("(sd-pam)[7]: a[1]: x", "(sd-pam)", "a[1]: x"),
        ("pool:www+1[7]:x", "pool:www+1", "x"),
        ("a[7] <Notice>: x", "a", "<Notice>: x"),
        ("a[7] (b.c[8]): x", "a", "(b.c[8]): x"),
    ] {
        let expected = format!(r#""host":"h","app":"{app}","pid":7,"message":"{message}"}}"#);
        assert!(fields(format!("<14>Mar  3 09:00:00 h {tag}")).ends_with(&expected), "{tag}");
    }
    let after_a_tag = fields("<14>Mar  3 09:00:00 h a: bad row[7]: x");
    assert!(after_a_tag.ends_with(r#""app":"a","message":"bad row[7]: x"}"#));
    assert_eq!(fields("<14>bad row[7]: x"), r#"{"message":"bad row[7]: x"}"#);
}

#[test]
fn the_space_that_rsyslog_puts_before_a_local_message_is_no_part_of_it() {
    assert_eq!(fields("<14>1 - - - - - -  paid"), r#"{"message":"paid"}"#);
    assert_eq!(fields("<14>1 - - - - - - \u{feff} paid"), r#"{"message":" paid"}"#);
}

#[test]
fn a_time_with_no_year_is_in_the_nearest() {
    for (now, sent, expected) in [
        ("2027-01-01T00:00:04Z", "Dec 31 23:59:57", "2026-12-31T23:59:57Z"),
        ("2026-12-31T23:59:56Z", "Jan  1 00:00:02", "2027-01-01T00:00:02Z"),
        ("2029-01-05T00:00:00Z", "Feb 29 12:00:00", "2028-02-29T12:00:00Z"),
    ] {
        assert_eq!(one(now, format!("<14>{sent} web1 shop: paid")).1, Some(second(expected)));
    }
}

#[test]
fn the_listeners_zone_is_only_for_times_that_name_none() {
    let mut messages = Messages::new(decoder(), parse_zone("Asia/Tokyo").ok(), None);
    let mut epoch = |message: &str| receive(&mut messages, NOW, message.as_bytes())[0].1;
    assert_eq!(epoch("<14>Mar  3 09:00:00 web1 shop: open"), Some(second("2026-03-03T00:00:00Z")));
    let with_offset = epoch("<14>1 2026-03-03T09:00:00+01:00 web1 shop - - - open");
    assert_eq!(with_offset, Some(second("2026-03-03T08:00:00Z")));
}

#[test]
fn a_message_of_json_becomes_fields_and_its_tags_count() {
    let after_a_mark = fields("<14>1 - web1 shop - - - \u{feff}{\"n\":1}");
    assert_eq!(after_a_mark, r#"{"host":"web1","app":"shop","n":1}"#);
    let sent = r#"<14>Mar  3 09:00:00 web1 shop: @cee: {"host":7,"epoch":1700000000,"l":1,"l":2}"#;
    let (event, epoch) = one(NOW, sent);
    let expected = r#""syslog_host":"web1","app":"shop","host":7,"epoch":1700000000,"l":2}"#;
    assert!(event.ends_with(expected));
    assert_eq!(epoch, Some(1_700_000_000));
}

#[test]
fn a_byte_that_is_not_utf_8_is_read_as_windows_1252_and_flagged() {
    assert_eq!(
        fields(b"<14>shop: men\xfa \xc3\xa9"),
        r#"{"app":"shop","message":"menú é","encoding":"windows-1252"}"#
    );
}

#[test]
fn the_sender_is_added_on_request_in_every_format() {
    let mut messages = Messages::new(decoder(), None, Some("from".into()));
    for sent in [&b"<14>x"[..], br#"{"n":1,"from":"forged"}"#, b"\x81\xa1n\x01"] {
        assert!(receive(&mut messages, NOW, sent)[0].0.ends_with(r#","from":"192.0.2.7"}"#));
    }
}

/// The frames of a stream that arrives `step` bytes at a time.
fn cut(stream: &[u8], step: usize) -> Vec<String> {
    let (mut frames, mut held, mut found) = (Frames::new(40), Vec::new(), Vec::new());
    for block in stream.chunks(step).chain([&[][..]]) {
        held.extend_from_slice(block);
        let mut rest = &held[..];
        while let Some(frame) = frames.next(&mut rest, block.is_empty()) {
            let text = frame.map(|it| it.escape_ascii().to_string());
            found.push(text.unwrap_or_else(|it| it.reason.name().into()));
        }
        held = rest.to_vec();
    }
    found
}

#[test]
fn every_framing_shares_a_stream_wherever_its_reads_end() {
    let long = "x".repeat(100);
    let stream = [
        b"<14>one\n8 <14>t\nwo{\n\"n\":3}{\"n\":4}\r\n\x81\xa1n\x0512 monkeys\n".as_slice(),
        format!("104 <14>{long}<14>{long}\n<14>after\n9 <14>cut").as_bytes(),
    ]
    .concat();
    let expected = [
        "<14>one",
        r"<14>t\nwo",
        r#"{\n\"n\":3}"#,
        r#"{\"n\":4}"#,
        r"\x81\xa1n\x05",
        "12 monkeys",
        "too_large",
        "too_large",
        "<14>after",
        "truncated",
    ];
    (1..50).for_each(|step| assert_eq!(cut(&stream, step), expected, "{step}"));
    assert_eq!(cut(b"<14>a\n b\0<14>c\n d\0", 64), [r"<14>a\n b", r"<14>c\n d"]);
    assert_eq!(cut(b"<14>no line end", 4), ["<14>no line end"]);
}

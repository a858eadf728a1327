//! Feeds the parser that `PARSER` names, and checks what must hold for any input.
#![no_main]

use std::net::Ipv4Addr;
use std::sync::LazyLock;

use epochring_blob::msgpack::Reader;
use epochring_blob::{EPOCH_END, FormatError, json_form};
use epochring_intake::batch::{self, Writer};
use epochring_intake::file::{self, FileError, Format, Options, Plan};
use epochring_intake::{
    Decoder, Event, Frames, Limits, LineFormat, LineParser, LineSettings, Messages, Place, Reason,
    RecordStart, Rejection, Rule, TagFields, TimeReader, TimeSettings, parse_zone,
};

const NOW: u64 = 1_800_000_000;

/// Small, so that short inputs reach the limits.
const LIMITS: Limits = Limits { event_bytes_max: 300, depth_max: 8 };

static PARSER: LazyLock<String> = LazyLock::new(|| std::env::var("PARSER").expect("PARSER is set"));
static RULE: LazyLock<(Rule, RecordStart)> = LazyLock::new(|| {
    let rule = r"(?<time>[^|]*)\|(?<n:int>[^|]*)\|(?<x:float>[^|]*)(\|(?<ok:bool>\w+))?(?<s>\S*)";
    (rule.parse().expect("a rule"), r"\d".parse().expect("a pattern"))
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match PARSER.as_str() {
        "json" => values(&[b" ", bytes].concat()),
        "msgpack" => values(&[b"\x80", bytes].concat()),
        "syslog" => message(&[b"<14>", bytes].concat()),
        "frames" => frames(bytes),
        "access" => line(LineFormat::Access, bytes),
        "csv" => whole_file(bytes, Options { format: Some(Format::Csv), ..options() }),
        "rule" => {
            let (rule, record_start) = (Some(RULE.0.clone()), Some(RULE.1.clone()));
            whole_file(bytes, Options { rule, record_start, ..options() });
        }
        "file" => whole_file(bytes, options()),
        "time" => time(bytes),
        "batch" => labelled(bytes),
        other => panic!("no parser is called {other}"),
    }
});

fn decoder() -> Decoder {
    Decoder::new(LIMITS, TagFields::default())
}

fn options() -> Options {
    Options { limits: LIMITS, written: NOW, ..Options::default() }
}

/// An event is one whole map with a valid JSON form, and a rejection can be kept as one.
fn check(decoded: Result<Event<'_>, Rejection<'_>>) {
    let bytes = decoded.map_or_else(|it| it.to_event("fuzz", None), |event| event.bytes.to_vec());
    let (mut reader, mut json) = (Reader::new(&bytes), Vec::new());
    json_form::write_value(&mut reader, &mut json).expect("a whole value");
    assert!(reader.rest().is_empty() && json.starts_with(b"{"));
    // Half a surrogate pair is kept on purpose, and serde_json refuses it.
    if !json.windows(3).any(|escape| escape == br"\ud") {
        serde_json::from_slice::<serde_json::Value>(&json).expect("valid JSON");
    }
    decoded.inspect(|event| _ = (event.tags.epoch(), event.tags.texts())).ok();
}

fn message(bytes: &[u8]) {
    let mut messages = Messages::new(decoder(), None, Some("from".into()));
    messages.parse(bytes, Ipv4Addr::LOCALHOST.into(), NOW, check);
}

/// Returns a few bytes for each read, as a pipe may.
struct Trickle<'a>(&'a [u8]);

impl std::io::Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = buffer.len().min(61);
        self.0.read(&mut buffer[..length])
    }
}

fn values(bytes: &[u8]) {
    message(bytes);
    _ = file::read_events(Trickle(bytes), &mut decoder(), |item, _| {
        check(item.decoded);
        Ok::<_, FileError>(())
    });
}

fn frames(bytes: &[u8]) {
    let Some((&step, bytes)) = bytes.split_first() else { return };
    let (mut frames, mut held) = (Frames::new(LIMITS.event_bytes_max), Vec::new());
    for block in bytes.chunks(usize::from(step) + 1).chain([&[][..]]) {
        held.extend_from_slice(block);
        let mut rest = &held[..];
        while let Some(frame) = frames.next(&mut rest, block.is_empty()) {
            frame.map_or_else(|rejection| check(Err(rejection)), message);
        }
        assert!(rest.len() <= LIMITS.event_bytes_max + 16, "what is held is bounded");
        held = rest.to_vec();
    }
    assert!(held.is_empty(), "nothing is left unaccounted for");
}

fn line(format: LineFormat, bytes: &[u8]) {
    let settings = LineSettings { format, record_start: None, time_field: None };
    let mut parser =
        LineParser::new(settings, decoder(), TimeReader::new(TimeSettings::default(), NOW));
    parser.parse(bytes, Place::Line(1)).inspect(|item| check(item.decoded));
}

fn whole_file(bytes: &[u8], mut options: Options) {
    options.time_field = bytes.starts_with(b"t,").then(|| "t".into());
    // Unpacking is the libraries' work, and a few bytes can ask for a lot of it.
    if file::is_packed(bytes) {
        return;
    }
    let Ok(plan) = Plan::detect("", bytes, options) else { return };
    _ = plan.read(bytes, |item| {
        let is_mistyped = item.decoded.is_err_and(|it| it.reason == Reason::BadValue);
        assert!(!(is_mistyped && plan.format() == Format::Csv), "the first pass's types hold");
        check(item.decoded);
        Ok::<_, FileError>(())
    });
}

fn time(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let settings =
        TimeSettings { zone: parse_zone("Europe/Berlin").ok(), ..TimeSettings::default() };
    let mut times = TimeReader::new(settings, NOW);
    for text in text.lines() {
        let Ok(time) = times.read(text) else { continue };
        assert!((0..EPOCH_END as i64).contains(&time.as_second()));
        assert_eq!(times.read(&time.to_string()), Ok(time), "what we write, we read");
    }
}

fn labelled(bytes: &[u8]) {
    let rewrite = |bytes: &[u8]| {
        let mut writer = Writer::default();
        let read = batch::read(bytes, &mut decoder(), |label, decoded| {
            check(decoded);
            decoded.inspect(|event| writer.push(label, event.bytes)).ok();
            Ok::<_, FormatError>(())
        });
        (writer, read)
    };
    let (once, _) = rewrite(bytes);
    let (twice, read) = rewrite(once.bytes());
    assert!(read.is_ok() && once.bytes() == twice.bytes());
}

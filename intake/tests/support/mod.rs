#![allow(dead_code, reason = "each test file uses a part")]

use epochring_blob::json_form;
use epochring_blob::msgpack::Reader;
use epochring_intake::file::{FileError, Options, Plan};
use epochring_intake::{Decoder, Event, Limits, Rejection, TagFields, TimeSettings, parse_zone};

pub fn decoder() -> Decoder {
    Decoder::new(Limits::default(), TagFields::default())
}

pub fn json_of(event: &[u8]) -> String {
    let mut json = Vec::new();
    json_form::write_value(&mut Reader::new(event), &mut json).expect("a valid event");
    String::from_utf8(json).expect("UTF-8")
}

/// An event as JSON, and a rejection as its reason.
pub fn show(decoded: Result<Event<'_>, Rejection<'_>>) -> String {
    decoded.map_or_else(|rejection| rejection.reason.name().into(), |event| json_of(event.bytes))
}

pub fn second(time: &str) -> u64 {
    time.parse::<jiff::Timestamp>().expect("RFC 3339").as_second().unsigned_abs()
}

#[derive(Debug, Default)]
pub struct Imported {
    /// Each event as JSON, and each rejection as `line 3: reason`.
    pub items: Vec<String>,
    pub seconds: Vec<Option<u64>>,
    pub notes: String,
}

pub fn timed_by(field: &str) -> Options {
    Options { time_field: Some(field.into()), ..Options::default() }
}

pub fn with_times(times: TimeSettings) -> Options {
    Options { times, ..Options::default() }
}

pub fn in_zone(zone: &str) -> TimeSettings {
    TimeSettings { zone: parse_zone(zone).ok(), ..TimeSettings::default() }
}

/// Imports a file with no flags.
pub fn detect(name: &str, bytes: impl AsRef<[u8]>) -> Result<Imported, String> {
    import(name, bytes, Options::default())
}

/// Reads a file that was last written in March 2026.
pub fn import(name: &str, bytes: impl AsRef<[u8]>, options: Options) -> Result<Imported, String> {
    let (bytes, mut imported) = (bytes.as_ref(), Imported::default());
    let options = Options { written: second("2026-03-10T00:00:00Z"), ..options };
    let plan = Plan::detect(name, bytes, options).map_err(|error| error.to_string())?;
    let notes = plan.read(bytes, |item| {
        let place = if item.decoded.is_ok() { String::new() } else { format!("{}: ", item.place) };
        imported.items.push(place + &show(item.decoded));
        imported.seconds.extend(item.decoded.is_ok().then_some(item.second));
        Ok::<_, FileError>(())
    });
    imported.notes = notes.map_err(|error| error.to_string())?.join("\n");
    Ok(imported)
}

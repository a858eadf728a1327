//! Parses and prints times and durations as users type them.

use epochring_blob::EPOCH_END;
use epochring_runtime::clock;
use jiff::Timestamp;
use jiff::tz::TimeZone;

/// Help text for the forms that [`parse`] accepts.
pub const HELP: &str =
    "A time T is Unix seconds, RFC 3339, a date (UTC), `now`, or an age such as 5m.";

/// The Unix second that `text` names.
pub fn parse(text: &str) -> Result<u64, String> {
    let in_utc = |_| TimeZone::UTC.to_timestamp(text.parse()?);
    match text.parse() {
        Ok(second) if second <= EPOCH_END => Ok(second),
        Ok(_) => Err("Unix time is given in seconds".into()),
        _ if text == "now" => Ok(clock::second()),
        _ if let Ok(time) = text.parse::<Timestamp>().or_else(in_utc) => {
            Ok(time.as_second().try_into().unwrap_or(0))
        }
        _ if let Ok(age) = parse_duration(text) => Ok(clock::now().saturating_sub(age).as_secs()),
        _ => Err(HELP.into()),
    }
}

/// The second at which a follower starts. From `now`, it misses nothing that is sent afterwards.
pub fn parse_start(text: &str) -> Result<u64, String> {
    if text == "now" { Ok(clock::open_seal()) } else { parse(text) }
}

/// A Unix second in RFC 3339.
pub fn show(second: u64) -> String {
    let time = i64::try_from(second).ok().and_then(|second| Timestamp::from_second(second).ok());
    time.map_or_else(|| second.to_string(), |time| time.to_string())
}

/// Seconds in the largest unit that they are a whole number of, as in `90s` and `2h`.
pub fn show_length(seconds: u64) -> String {
    let mut units = [(86_400, 'd'), (3600, 'h'), (60, 'm')].into_iter();
    let fitting = units.find(|(length, _)| seconds > 0 && seconds.is_multiple_of(*length));
    let (length, unit) = fitting.unwrap_or((1, 's'));
    format!("{}{unit}", seconds / length)
}

/// Reads a length of time such as `500ms`, `5m`, `1h30m` or `10d`.
pub fn parse_duration(text: &str) -> Result<std::time::Duration, String> {
    let days_of_24_hours = jiff::SpanRelativeTo::days_are_24_hours();
    text.parse::<jiff::Span>()
        .and_then(|span| span.to_duration(days_of_24_hours)?.try_into())
        .map_err(|_| format!("{text:?} is not a length of time such as 500ms, 5m or 10d"))
}

/// A length of time such as `90s` or `5m`, in whole seconds.
pub fn parse_length(text: &str) -> Result<u64, String> {
    match parse_duration(text)? {
        length if length.subsec_nanos() == 0 => Ok(length.as_secs()),
        _ => Err(format!("{text:?} is not a whole number of seconds")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_names_its_second() {
        for text in [
            "1700000000",
            "2023-11-14T22:13:20Z",
            "2023-11-14 23:13:20+01:00",
            "2023-11-14T22:13:20",
        ] {
            assert_eq!(parse(text), Ok(1_700_000_000), "{text}");
        }
        assert_eq!(parse("2023-11-14"), Ok(1_699_920_000));
        for (text, age) in [("now", 0), ("5m", 300), ("1h30m", 5400), ("10d", 864_000)] {
            let (before, parsed, after) = (clock::second(), parse(text).unwrap(), clock::second());
            assert!((before..=after).contains(&(parsed + age)), "{text}");
        }
        for text in ["", "soon", "1700000000000", "3 months"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}

//! Reads ISO 8601, so that dates compare as times and not by how they are spelled.

use std::ops::RangeInclusive;

use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{Timestamp, civil};

/// Where the time of day starts.
const CLOCK_START: usize = "2026-03-01 ".len();

/// The first and the last moment of a date, which are the same if it has a time of day. Without an
/// offset it is in UTC.
pub(super) fn period_of(text: &str) -> Option<RangeInclusive<Timestamp>> {
    // Eight digits would be a date too.
    if text.as_bytes().get(4) != Some(&b'-') {
        return None;
    }
    let pieces = Pieces::parse(text).ok()?;
    let offset = pieces.to_numeric_offset().unwrap_or(Offset::UTC);
    let at = |time| offset.to_timestamp(pieces.date().to_datetime(pieces.time().unwrap_or(time)));
    Some(at(civil::Time::MIN).ok()?..=at(civil::Time::MAX).ok()?)
}

/// Of a stored value, which may have a space before its offset, and a zone's name after that.
pub(super) fn moment_of(text: &str) -> Option<Timestamp> {
    let period = match text.get(CLOCK_START..).and_then(|it| it.split_once(' ')) {
        None => period_of(text),
        Some((clock, rest)) => {
            let zone = rest.split(' ').next().filter(|it| !["UTC", "GMT"].contains(it));
            period_of(&[&text[..CLOCK_START], clock, zone.unwrap_or_default()].concat())
        }
    };
    period.map(|it| *it.start())
}

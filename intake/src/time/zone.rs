//! Zones' abbreviations, and the hour that a zone repeats in autumn.

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};

/// The abbreviations that mean one offset nearly everywhere, with that offset in minutes.
#[rustfmt::skip]
const ABBREVIATIONS: [(&str, i32); 61] = [
    ("HST", -600), ("AKST", -540), ("AKDT", -480), ("PST", -480), ("PDT", -420), ("MST", -420),
    ("MDT", -360), ("CDT", -300), ("EST", -300), ("EDT", -240), ("NST", -210), ("ADT", -180),
    ("ART", -180), ("BRT", -180), ("NDT", -150), ("WET", 0), ("BST", 60), ("CET", 60), ("MET", 60),
    ("WAT", 60), ("WEST", 60), ("CAT", 120), ("CEST", 120), ("EET", 120), ("MEST", 120),
    ("SAST", 120), ("EAT", 180), ("EEST", 180), ("IDT", 180), ("MSK", 180), ("PKT", 300),
    ("WIB", 420), ("AWST", 480), ("HKT", 480), ("SGT", 480), ("JST", 540), ("KST", 540),
    ("ACST", 570), ("AEST", 600), ("AEDT", 660), ("NZST", 720), ("NZDT", 780),
    ("HDT", -540), ("COT", -300), ("PET", -300), ("CLT", -240), ("VET", -240), ("CLST", -180),
    ("UYT", -180), ("BRST", -120), ("MEZ", 60), ("MESZ", 120), ("TRT", 180), ("IRST", 210),
    ("NPT", 345), ("ICT", 420), ("MYT", 480), ("PHT", 480), ("WITA", 480), ("WIT", 540), ("ACDT", 630),
];

/// Common abbreviations with several meanings. CST is both Chicago's and China's.
const AMBIGUOUS: [&str; 4] = ["AST", "CST", "IST", "GST"];

/// Abbreviations that are also words, and so may well be the name of a host.
pub(crate) const WORDS: [&str; 11] =
    ["ART", "CAT", "COT", "EAT", "MET", "PET", "VET", "WAT", "WEST", "WET", "WIT"];

/// Lines of a log are out of order by up to this much.
const DISORDER_MAX: SignedDuration = SignedDuration::from_mins(2);

/// The same in a busy log, where a short step back cannot be the clocks going back an hour.
const BUSY_DISORDER_MAX: SignedDuration = SignedDuration::from_mins(15);

/// Whether a word is a zone's abbreviation rather than, say, a host's name.
pub(crate) fn is_abbreviation(word: &str) -> bool {
    matches!(word, "UTC" | "GMT") || AMBIGUOUS.contains(&word) || usual_offset(word).is_some()
}

pub(crate) fn usual_offset(abbreviation: &str) -> Option<Offset> {
    let (_, minutes) = ABBREVIATIONS.into_iter().find(|(known, _)| *known == abbreviation)?;
    Offset::from_seconds(minutes * 60).ok()
}

/// An abbreviation's offset in a zone, if the zone uses it at that time or in the other season.
pub(super) fn offset_in(zone: &TimeZone, abbreviation: &str, time: DateTime) -> Option<Offset> {
    let near = zone.to_timestamp(time).ok()?;
    [0, 1, -1, 182, -182].into_iter().find_map(|days| {
        let info =
            zone.to_offset_info(near.checked_add(SignedDuration::from_hours(24 * days)).ok()?);
        (info.abbreviation() == abbreviation).then(|| info.offset())
    })
}

/// Tracks a file's recent times. When clocks go back, an hour occurs twice, and the order of the
/// records tells which occurrence a time is in.
#[derive(Debug, Clone, Default)]
pub(super) struct Sequence {
    previous: Option<Timestamp>,
    /// Steps forward, less steps back. It is negative in a file that has its newest first.
    direction: i64,
    last_step: SignedDuration,
    /// How many records have had the previous time, and how many the one before that.
    repeats: (u64, u64),
}

impl Sequence {
    pub fn add(&mut self, time: Timestamp) {
        match self.previous.replace(time).map(|previous| time.duration_since(previous)) {
            Some(SignedDuration::ZERO) | None => self.repeats.0 += 1,
            Some(step) => {
                self.direction += i64::from(step.signum());
                (self.last_step, self.repeats) = (step, (1, self.repeats.0));
            }
        }
    }

    /// Chooses the first occurrence, unless the file has already gone past it.
    pub fn choose(&self, earlier: Timestamp, later: Timestamp) -> Timestamp {
        let Some(previous) = self.previous else { return earlier };
        let (first, second, sign) =
            if self.direction < 0 { (later, earlier, -1) } else { (earlier, later, 1) };
        let progress = |time: Timestamp| time.duration_since(previous) * sign;
        // Hourly records never step back. They have the repeated hour's records twice instead.
        let is_complete = first == previous
            && self.last_step.abs() == later.duration_since(earlier)
            && self.repeats.0 >= self.repeats.1;
        let has_begun_anew = progress(second) < SignedDuration::from_hours(-24);
        let disorder_max =
            if self.last_step.abs() < BUSY_DISORDER_MAX { BUSY_DISORDER_MAX } else { DISORDER_MAX };
        if is_complete || (progress(first) < -disorder_max && !has_begun_anew) {
            second
        } else {
            first
        }
    }
}

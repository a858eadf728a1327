//! The year of a time that names none, as in syslog.

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

/// A clock in another zone is up to this far ahead.
pub(super) const AHEAD_MAX: SignedDuration = SignedDuration::from_hours(26);

/// A line that is no further behind the one before it is merely out of order.
const BEHIND_MAX: SignedDuration = SignedDuration::from_hours(24 * 60);

const YEAR: SignedDuration = SignedDuration::from_hours(24 * 365);

/// A log of more lines than this is hardly silent for half a year. If it seems to be, it is several
/// logs that were joined.
const QUIET_LINES_MAX: u64 = 200;

/// Makes a time of one date and clock in any year.
type InYear<'a> = &'a dyn Fn(i16) -> Option<Timestamp>;

fn around(
    time: Timestamp,
    in_year: InYear<'_>,
) -> impl DoubleEndedIterator<Item = (i16, Timestamp)> {
    let year = TimeZone::UTC.to_datetime(time).year();
    (year - 1..=year + 1).filter_map(|year| Some((year, in_year(year)?)))
}

pub(super) fn nearest(now: Timestamp, in_year: InYear<'_>) -> Option<i16> {
    around(now, in_year).min_by_key(|(_, time)| time.duration_since(now).abs()).map(|it| it.0)
}

/// Follows a file's times, which run forward up to its last write.
#[derive(Debug, Clone, Default)]
pub(super) struct Years {
    previous: Option<Timestamp>,
    lines: u64,
    /// How many years the next line lies before the twelve months that end with the last write.
    back: i16,
}

impl Years {
    /// For a second reading, which starts as many years back as the first has gone through.
    pub fn rewound(&self) -> Self {
        Self { back: self.back.saturating_neg().max(0), ..Self::default() }
    }

    pub fn next(
        &mut self,
        written: Timestamp,
        first_year: Option<i16>,
        in_year: InYear<'_>,
    ) -> Option<i16> {
        let is_past = |time: Timestamp| time.duration_since(written) <= AHEAD_MAX;
        let (year, time) = match (first_year, self.previous) {
            (Some(year), None) => (year, in_year(year)?),
            (Some(_), Some(previous)) => {
                // A year that was named counts for more than the file's own date.
                let years =
                    || around(previous, in_year).filter(|it| is_past(it.1) || !is_past(previous));
                years()
                    .find(|it| previous.duration_since(it.1) <= BEHIND_MAX)
                    .or_else(|| years().next_back())?
            }
            (None, previous) => {
                let (year, time) = around(written, in_year).rfind(|it| is_past(it.1))?;
                let step = previous.map_or(SignedDuration::ZERO, |it| time.duration_since(it));
                let behind_max = if self.lines < QUIET_LINES_MAX { BEHIND_MAX } else { YEAR / 2 };
                let change = i16::from(step > YEAR - BEHIND_MAX) - i16::from(-step > behind_max);
                self.back = self.back.saturating_add(change);
                (year.saturating_sub(self.back), time)
            }
        };
        (self.previous, self.lines) = (Some(time), self.lines + 1);
        Some(year)
    }
}

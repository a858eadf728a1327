//! Infers the year of a time that has none, as in syslog.

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

/// A clock in another zone is up to this far ahead.
pub(super) const AHEAD_MAX: SignedDuration = SignedDuration::from_hours(26);

/// A line up to this far behind the previous one is out of order, not in the next year.
const BEHIND_MAX: SignedDuration = SignedDuration::from_hours(24 * 60);

const YEAR: SignedDuration = SignedDuration::from_hours(24 * 365);

/// Two times that are closer than this belong to the same stretch of a log.
const NEAR: SignedDuration = SignedDuration::from_hours(24 * 7);

/// Gives the timestamp that one day and time of day have in a given year.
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

/// That year or the last before it that has a 29th of February.
pub(super) fn last_leap(year: i16) -> i16 {
    (year.saturating_sub(7)..=year).rfind(|year| Date::new(*year, 2, 29).is_ok()).unwrap_or(year)
}

/// Tracks the years of a file's times, assuming that they run forward up to its modification time.
#[derive(Debug, Clone, Default)]
pub(super) struct Years {
    previous: Option<Timestamp>,
    evidence: Evidence,
    /// The last big jump in time. It is kept until the log moves on, since it may yet be undone.
    jump: Option<Jump>,
}

/// What the lines so far say of the log's years.
#[derive(Debug, Clone, Copy, Default)]
struct Evidence {
    /// The longest step forward so far.
    gap_max: Option<SignedDuration>,
    /// How many years to subtract, after placing a time in the twelve months before the last write.
    back: i16,
    /// The year of the first 29th of February, if the log starts in the last twelve months.
    leap_day_year: Option<i16>,
}

#[derive(Debug, Clone, Copy)]
struct Jump {
    from: Timestamp,
    to: Timestamp,
    before: Evidence,
}

fn is_near(one: Timestamp, other: Timestamp) -> bool {
    one.duration_since(other).abs() <= NEAR
}

impl Years {
    /// The state for a second pass, which starts as many years back as the first pass counted.
    pub fn rewound(&self, written: Timestamp) -> Self {
        let Evidence { back, leap_day_year, .. } =
            self.undone_by(written).map_or(self.evidence, |jump| jump.before);
        let back = back.saturating_neg().max(0);
        // A 29th of February in a year that had none shows that the whole log is older than its file.
        let leap_day_year = leap_day_year.map(|year| year.saturating_sub(back));
        let further = leap_day_year.map_or(0, |year| year - last_leap(year));
        let evidence = Evidence { back: back.saturating_add(further), ..Evidence::default() };
        Self { evidence, ..Self::default() }
    }

    /// The line that [`next`](Self::next) has just put in `year` is of a 29th of February.
    pub fn note_leap_day(&mut self, year: i16) {
        self.evidence.leap_day_year.get_or_insert(year.saturating_sub(self.evidence.back.min(0)));
    }

    /// The jump that `time` undoes. If a log returns to where it was, a clock was merely not set.
    fn undone_by(&self, time: Timestamp) -> Option<Jump> {
        self.jump.filter(|jump| is_near(jump.from, time) && !is_near(jump.to, time))
    }

    /// Counts the turns of the year. Both times are within the twelve months before the last write.
    fn step(&mut self, from: Timestamp, to: Timestamp) {
        if let Some(jump) = self.undone_by(to) {
            (self.evidence, self.jump) = (jump.before, None);
            return;
        }
        let step = to.duration_since(from);
        if step.abs() > BEHIND_MAX && step.abs() < YEAR - BEHIND_MAX {
            self.jump = Some(Jump { from, to, before: self.evidence });
        }
        self.jump.take_if(|jump| !is_near(jump.to, to));
        // A gap of months in an otherwise busy log more likely means that logs were concatenated.
        let is_likely_gap =
            |gap| gap < YEAR / 2 || self.evidence.gap_max.is_none_or(|it| gap < it * 4);
        if step > YEAR - BEHIND_MAX {
            self.evidence.back = self.evidence.back.saturating_add(1);
        } else if -step > BEHIND_MAX && is_likely_gap(YEAR + step) {
            self.evidence.back = self.evidence.back.saturating_sub(1);
        } else {
            self.evidence.gap_max = self.evidence.gap_max.max(Some(step));
        }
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
                // A year that the user named takes precedence over the file's modification time.
                let years =
                    || around(previous, in_year).filter(|it| is_past(it.1) || !is_past(previous));
                years()
                    .find(|it| previous.duration_since(it.1) <= BEHIND_MAX)
                    .or_else(|| years().next_back())?
            }
            (None, previous) => {
                let (year, time) = around(written, in_year).rfind(|it| is_past(it.1))?;
                previous.inspect(|previous| self.step(*previous, time));
                (year.saturating_sub(self.evidence.back.max(0)), time)
            }
        };
        self.previous = Some(time);
        Some(year)
    }
}

//! Times that are one number.

use jiff::civil::{DateTime, date};
use jiff::{SignedDuration, Timestamp};

use crate::tags::EPOCH_SECONDS_MIN;
use crate::text::is_digits;

/// The days of the years 1990 to 2099. Other numbers are more likely something else.
const EXCEL_DAYS: std::ops::Range<f64> = 32_874.0..73_051.0;

/// Seconds down to nanoseconds, with a decimal point or comma, or with an exponent.
pub(super) fn unix_time(text: &str) -> Option<Timestamp> {
    if text.contains(['e', 'E']) {
        let number = text.parse::<f64>().ok().filter(|number| *number < u64::MAX as f64)?;
        return unix_time(&number.to_string());
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    let whole: u64 = whole.parse().ok().filter(|whole| *whole >= EPOCH_SECONDS_MIN)?;
    let digits = is_digits(fraction).then(|| &fraction[..fraction.len().min(9)])?;
    let fraction = digits.parse::<i128>().ok()? * 10i128.pow(9 - digits.len() as u32);
    let mut nanoseconds = i128::from(whole) * 1_000_000_000 + fraction;
    while nanoseconds >= i128::from(EPOCH_SECONDS_MIN) * 1_000_000_000_000 {
        nanoseconds /= 1000;
    }
    Timestamp::from_nanosecond(nanoseconds).ok()
}

/// Excel's count of days, which an unformatted date cell shows. It is a local time.
pub(super) fn excel_time(text: &str) -> Option<DateTime> {
    let days = text.replace(',', ".").parse().ok().filter(|days| EXCEL_DAYS.contains(days))?;
    let since = SignedDuration::from_secs(f64::round(days * 86_400.0) as i64);
    date(1899, 12, 30).at(0, 0, 0, 0).checked_add(since).ok()
}

/// Whether a number is a FILETIME or .NET time of this century. As nanoseconds it is before 1992.
pub(super) fn is_in_windows_ticks(text: &str) -> bool {
    let is_of_this_century = |ticks: u64| matches!(ticks / 10u64.pow(15), 125..=157 | 630..=662);
    text.parse()
        .is_ok_and(|ticks: u64| is_of_this_century(ticks) && !ticks.is_multiple_of(1_000_000_000))
}

/// The year of a number that starts like a date, as `2026030410` does, even if the date is invalid.
pub(super) fn leading_year(text: &str) -> Option<i16> {
    let digits = Some(text).filter(|it| it.len() >= 10 && is_digits(it))?;
    let (year, month): (i16, u8) = (digits[..4].parse().ok()?, digits[4..6].parse().ok()?);
    (year >= 1990 && (1..=31).contains(&month)).then_some(year)
}

//! Sort keys that put times stored as text in time order, whatever their offsets and precision.
//!
//! Any other text is its own key, so these functions are safe on every text column.

use std::borrow::Cow;

use datafusion::arrow::array::{AsArray, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use jiff::civil::{Date, DateTime};
use jiff::tz::Offset;

pub const DATE_BYTES: usize = "2026-07-01".len();

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum TimeText {
    /// Equal for two spellings of one time.
    Key,
    /// The same, but null for a text that does not start with a digit, such as `-` or `n/a`.
    KeyOrNull,
    /// Sorts like `Key`, and also contains the original text.
    ReversibleKey,
    /// The text in a reversible key.
    Reversed,
    /// The key of a constant, for each value that it is compared with. See [`keys_of_constant`].
    KeyOfConstant(String),
}

impl TimeText {
    pub fn call(self, text: Expr) -> Expr {
        ScalarUDF::from(self).call(vec![text])
    }

    pub fn of<'a>(&self, text: &'a str) -> Cow<'a, str> {
        if !starts_like_a_time(text) {
            return text.into();
        }
        match self {
            // A key has no zero byte, so the first one ends it.
            Self::ReversibleKey => {
                format!("{}\0{text}", key_of(text).replace('\0', "\u{1}")).into()
            }
            Self::Reversed => text.split_once('\0').map_or(text, |(_, text)| text).into(),
            _ => key_of(text).into(),
        }
    }
}

/// Whether a text starts with a year and a month, such as `2026-07`.
pub fn starts_like_a_time(text: &str) -> bool {
    matches!(
        text.as_bytes(),
        [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'-', b'0'..=b'1', b'0'..=b'9', ..]
    )
}

/// The time in UTC of a text that starts with its date. It is at most a day from that date.
pub fn time_in(text: &str) -> Option<DateTime> {
    let date: Date = text.get(..DATE_BYTES).filter(|_| starts_like_a_time(text))?.parse().ok()?;
    let time = Offset::UTC.to_datetime(epochring_intake::parse_time(text)?);
    (time.date().duration_since(date).abs().as_hours() <= 24 && time.year() >= 0).then_some(time)
}

/// A text that starts with a date but is not a known time still sorts among that day's times.
fn key_of(text: &str) -> String {
    match (time_in(text), text.split_at_checked(DATE_BYTES)) {
        (Some(time), _) => format!("{time:.9}"),
        (None, Some((date, rest))) if let Some(rest) = rest.strip_prefix(' ') => {
            format!("{date}T{rest}")
        }
        (None, _) => text.into(),
    }
}

/// Whether a constant looks like a time, but does not start with an ISO date that gives its key.
pub fn is_nonstandard_time(text: &str) -> bool {
    let is_relative =
        ["now", "today", "yesterday", "tomorrow"].iter().any(|it| text.eq_ignore_ascii_case(it));
    let has_clock =
        text.as_bytes().windows(3).any(|it| matches!(it, [b'0'..=b'9', b':', b'0'..=b'9']));
    let is_date = || {
        text.contains(|it: char| !it.is_ascii_digit())
            && epochring_intake::parse_time(text).is_some()
    };
    let parts = || text.split(['/', '.', '-']);
    let is_numeric_date = parts().count() == 3 && parts().all(|it| it.parse::<u16>().is_ok());
    time_in(text).is_none() && (is_relative || has_clock || is_numeric_date || is_date())
}

/// The constant is read as a time where the value is one, and otherwise as text.
fn keys_of_constant(constant: &str, values: &StringViewArray) -> Result<StringViewArray> {
    let time = epochring_intake::parse_time(constant);
    let time = time.map(|it| format!("{:.9}", Offset::UTC.to_datetime(it)));
    let text = TimeText::Key.of(constant);
    let key = |value: Option<&str>| match (value.and_then(time_in), &time) {
        (None, _) => Ok(Some(&*text)),
        (Some(_), Some(time)) => Ok(Some(&**time)),
        (Some(_), None) => exec_err!(
            "{constant:?} is compared with a column of times, but is not clearly one itself; write it like '2026-07-01 10:00:00+02:00'"
        ),
    };
    values.iter().map(key).collect()
}

impl ScalarUDFImpl for TimeText {
    fn name(&self) -> &str {
        match self {
            Self::Key => "_time_key",
            Self::KeyOrNull => "_time_key_or_null",
            Self::ReversibleKey => "_reversible_time_key",
            Self::Reversed => "_text_of_time_key",
            Self::KeyOfConstant(_) => "_time_key_of_constant",
        }
    }

    fn signature(&self) -> &Signature {
        &super::ONE_VALUE
    }

    fn return_type(&self, args: &[DataType]) -> Result<DataType> {
        Ok(args[0].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let given = call.args[0].to_array(call.number_rows)?;
        let texts = cast(&given, &DataType::Utf8View)?;
        let texts = texts.as_string_view();
        if let Self::KeyOfConstant(constant) = self {
            return Ok(cast(&keys_of_constant(constant, texts)?, given.data_type())?.into());
        }
        // A view holds the first four bytes, which spares most texts a look at their buffers.
        let has_year =
            |view: &u128| ((view >> 32) as u32).to_le_bytes().iter().all(u8::is_ascii_digit);
        let keeps_all = *self != Self::KeyOrNull;
        if keeps_all && !texts.views().iter().any(has_year) {
            return Ok(given.into());
        }
        let has_key = |text: &&str| keeps_all || text.starts_with(|c: char| c.is_ascii_digit());
        let keys = texts.iter().map(|text| Some(self.of(text.filter(has_key)?)));
        Ok(cast(&StringViewArray::from_iter(keys), given.data_type())?.into())
    }
}

//! Infers one type for each column, from all of its values.

use epochring_blob::msgpack::Token;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::number::{self, DecimalMark};
use crate::DateOrder;
use crate::time::spelling::{self, Spelled, Zone};

/// Beyond this, a float does not hold every integer.
const FLOAT_EXACT_MAX: u64 = 1 << 53;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Text,
    Bool,
    Int(DecimalMark),
    Float(DecimalMark),
    /// A date with a time of day.
    Time(DateOrder),
}

impl Kind {
    /// A cell's value, or `None` if it is not of this kind. A time is written to `scratch` as ISO
    /// 8601: in UTC if it has a zone, and otherwise as it stands.
    pub fn read<'a>(self, cell: &'a str, scratch: &'a mut String) -> Option<Token<'a>> {
        match self {
            Self::Text => Some(Token::Str(cell.as_bytes())),
            Self::Bool => boolean(cell).map(Token::Bool),
            Self::Int(mark) => number::parse(cell, mark)
                .map(|number| number.value)
                .filter(|value| !matches!(value, Token::Float(_))),
            Self::Float(mark) => as_float(number::parse(cell, mark)?.value).map(Token::Float),
            Self::Time(order) => {
                *scratch = match local_time(spelled(cell)?, order)? {
                    (local, Some(offset)) => offset.to_timestamp(local).ok()?.to_string(),
                    (local, None) => local.to_string(),
                };
                Some(Token::Str(scratch.as_bytes()))
            }
        }
    }
}

fn boolean(cell: &str) -> Option<bool> {
    let is_true = cell.eq_ignore_ascii_case("true");
    (is_true || cell.eq_ignore_ascii_case("false")).then_some(is_true)
}

fn as_float(value: Token<'_>) -> Option<f64> {
    match value {
        Token::Uint(number) if number <= FLOAT_EXACT_MAX => Some(number as f64),
        Token::Int(number) if number.unsigned_abs() <= FLOAT_EXACT_MAX => Some(number as f64),
        Token::Float(number) => Some(number),
        _ => None,
    }
}

/// Parses a date and time. `None` for a year of two digits, whose century would be a guess.
fn spelled(cell: &str) -> Option<Spelled<'_>> {
    let spelled = cell.contains(':').then(|| spelling::parse(cell))??;
    let year = spelled.days.into_iter().flatten().next()?.year?;
    cell.contains(&year.to_string()).then_some(spelled)
}

/// `None` if the zone is a name rather than an offset, so that such a column stays text.
fn local_time(spelled: Spelled<'_>, order: DateOrder) -> Option<(DateTime, Option<Offset>)> {
    let day = spelled.days[order as usize]?;
    let local =
        day.in_year(day.year.filter(|year| (1..9999).contains(year))?)?.to_datetime(spelled.time?);
    match spelled.zone {
        Zone::Unnamed => Some((local, None)),
        Zone::Offset(offset) => Some((local, Some(offset))),
        Zone::Named(_) => None,
    }
}

/// The result of reading a column's values as numbers with one decimal mark.
#[derive(Debug, Clone, Default)]
struct NumberStats {
    numbers: u64,
    has_mark: bool,
    has_float: bool,
    has_huge_int: bool,
    /// The first value that is not a number, with its line.
    first_non_number: Option<(String, u64)>,
}

impl NumberStats {
    fn add(&mut self, number: Option<number::Number>, cell: &str, line: u64) {
        let Some(number) = number else {
            self.first_non_number.get_or_insert_with(|| (cell.chars().take(40).collect(), line));
            return;
        };
        self.numbers += 1;
        self.has_mark |= number.has_mark;
        self.has_float |= matches!(number.value, Token::Float(_));
        self.has_huge_int |= as_float(number.value).is_none();
    }

    fn is_numeric(&self) -> bool {
        self.first_non_number.is_none() && !(self.has_float && self.has_huge_int)
    }
}

/// What the first pass has seen of one column's values.
#[derive(Debug, Clone, Default)]
pub(super) struct ColumnStats {
    pub values: u64,
    bools: u64,
    /// How many values are times, in each of [`DateOrder::ALL`].
    times: [u64; 3],
    /// Some date is ambiguous, as 03/04/2026 is.
    needs_order: bool,
    point: NumberStats,
    comma: NumberStats,
    /// A value such as 1,234, which the two marks read differently.
    ambiguous: Option<String>,
}

impl ColumnStats {
    pub fn add(&mut self, cell: &str, line: u64) {
        self.bools += u64::from(self.bools == self.values && boolean(cell).is_some());
        if let Some(spelled) = self.times.contains(&self.values).then(|| spelled(cell)).flatten() {
            self.needs_order |= spelled.only_day().is_none();
            for (times, order) in self.times.iter_mut().zip(DateOrder::ALL) {
                *times += u64::from(local_time(spelled, order).is_some());
            }
        }
        self.values += 1;
        let [point, comma] =
            [DecimalMark::Point, DecimalMark::Comma].map(|mark| number::parse(cell, mark));
        self.point.add(point, cell, line);
        self.comma.add(comma, cell, line);
        if point.zip(comma).is_some_and(|(point, comma)| point.value != comma.value) {
            self.ambiguous.get_or_insert_with(|| cell.into());
        }
    }

    /// The kind, if all values are times and the column or the file shows their date order.
    pub fn times(&self, of_file: Option<DateOrder>) -> Option<Kind> {
        let fits =
            |order: &DateOrder| self.values > 0 && self.times[*order as usize] == self.values;
        let order = match Vec::from_iter(DateOrder::ALL.into_iter().filter(fits))[..] {
            [_, _, ..] if self.needs_order => of_file.filter(fits),
            ref fitting => fitting.first().copied(),
        };
        order.map(Kind::Time)
    }

    /// The decimal mark, if this column reads as numbers with only one of the two.
    pub fn proven_mark(&self, separator: u8) -> Option<DecimalMark> {
        match (self.point.is_numeric(), self.comma.is_numeric()) {
            (true, false) => Some(DecimalMark::Point),
            // In a comma-separated file, "1,2" is more often a list.
            (false, true) if self.comma.has_mark && separator != b',' => Some(DecimalMark::Comma),
            _ => None,
        }
    }

    /// The kind of a column that does not hold times. `named` is the user's decimal mark, and
    /// `proven` the one that the file's columns agree on. The error is an ambiguous value.
    pub fn kind(
        &self,
        separator: u8,
        named: Option<DecimalMark>,
        proven: Option<DecimalMark>,
    ) -> Result<Kind, &str> {
        if self.bools == self.values {
            return Ok(Kind::Bool);
        }
        let ambiguous = self
            .ambiguous
            .as_deref()
            .filter(|_| self.point.is_numeric() && self.comma.is_numeric());
        let mark = match (named.or(self.proven_mark(separator)).or(proven), ambiguous) {
            (Some(mark), _) => mark,
            (None, Some(value)) if value.contains(',') && separator == b';' => DecimalMark::Comma,
            (None, Some(value)) if value.contains(',') || separator == b';' => return Err(value),
            (None, _) => DecimalMark::Point,
        };
        Ok(match if mark == DecimalMark::Point { &self.point } else { &self.comma } {
            stats if !stats.is_numeric() => Kind::Text,
            stats if stats.has_float => Kind::Float(mark),
            _ => Kind::Int(mark),
        })
    }

    /// An ambiguous value whose mark `kind` reads as a thousands separator, for a warning.
    pub fn doubtful_thousands(&self, kind: Kind) -> Option<&str> {
        let grouping = match kind {
            Kind::Int(DecimalMark::Point) | Kind::Float(DecimalMark::Point) => ',',
            Kind::Int(DecimalMark::Comma) | Kind::Float(DecimalMark::Comma) => '.',
            _ => return None,
        };
        self.ambiguous.as_deref().filter(|value| value.contains(grouping))
    }

    /// Why a column of mostly numbers is text, if it is one.
    pub fn why_text(&self) -> Option<String> {
        let best = if self.comma.numbers > self.point.numbers { &self.comma } else { &self.point };
        (2 * best.numbers > self.values).then(|| match &best.first_non_number {
            Some((cell, line)) => {
                format!("line {line} has {cell:?}; --null names text that stands for no value")
            }
            None if best.is_numeric() => {
                "its numbers have another decimal mark; --decimal names it".into()
            }
            None => "it has both fractions and integers that no float holds".into(),
        })
    }
}

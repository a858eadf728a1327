//! Gives each column one type, from all of its values.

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
    /// A cell's value, or `None` if it is not of this kind. `scratch` holds a respelled time.
    pub fn read<'a>(self, cell: &'a str, scratch: &'a mut String) -> Option<Token<'a>> {
        match self {
            Self::Text => Some(Token::Str(cell.as_bytes())),
            Self::Bool => boolean(cell).map(Token::Bool),
            Self::Int(mark) => number::parse(cell, mark)
                .map(|number| number.value)
                .filter(|value| !matches!(value, Token::Float(_))),
            Self::Float(mark) => as_float(number::parse(cell, mark)?.value).map(Token::Float),
            Self::Time(order) => {
                *scratch = iso_time(spelled(cell)?, order)?;
                Some(Token::Str(scratch.as_bytes()))
            }
        }
    }
}

fn boolean(cell: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .into_iter()
        .find(|(word, _)| cell.eq_ignore_ascii_case(word))
        .map(|(_, value)| value)
}

fn as_float(value: Token<'_>) -> Option<f64> {
    match value {
        Token::Uint(number) if number <= FLOAT_EXACT_MAX => Some(number as f64),
        Token::Int(number) if number.unsigned_abs() <= FLOAT_EXACT_MAX => Some(number as f64),
        Token::Float(number) => Some(number),
        _ => None,
    }
}

/// None for a year of two digits, whose century would be a guess.
fn spelled(cell: &str) -> Option<Spelled<'_>> {
    let spelled = cell.contains(':').then(|| spelling::parse(cell))??;
    let year = spelled.days.into_iter().flatten().next()?.year?;
    cell.contains(&year.to_string()).then_some(spelled)
}

/// ISO 8601: in UTC if the time has a zone, and with none if it has none.
fn iso_time(spelled: Spelled<'_>, order: DateOrder) -> Option<String> {
    let (local, offset) = local_time(spelled, order)?;
    match offset {
        Some(offset) => Some(offset.to_timestamp(local).ok()?.to_string()),
        None => Some(local.to_string()),
    }
}

/// None for a zone that only has a name, so that such a column stays as it was written.
fn local_time(spelled: Spelled<'_>, order: DateOrder) -> Option<(DateTime, Option<Offset>)> {
    let day = spelled.day_in(order)?;
    let local =
        day.in_year(day.year.filter(|year| (1..9999).contains(year))?)?.to_datetime(spelled.time?);
    match spelled.zone {
        Zone::Unnamed => Some((local, None)),
        Zone::Offset(offset) => Some((local, Some(offset))),
        Zone::Named(_) => None,
    }
}

/// How a column's values fare as numbers with one decimal mark.
#[derive(Debug, Clone, Default)]
struct Reading {
    numbers: u64,
    has_mark: bool,
    has_float: bool,
    has_huge_int: bool,
    /// The first value that is none, and its line.
    misfit: Option<(String, u64)>,
}

impl Reading {
    fn add(&mut self, number: Option<number::Number>, cell: &str, line: u64) {
        let Some(number) = number else {
            self.misfit.get_or_insert_with(|| (cell.chars().take(40).collect(), line));
            return;
        };
        self.numbers += 1;
        self.has_mark |= number.has_mark;
        self.has_float |= matches!(number.value, Token::Float(_));
        self.has_huge_int |= as_float(number.value).is_none();
    }

    fn holds(&self) -> bool {
        self.misfit.is_none() && !(self.has_float && self.has_huge_int)
    }
}

/// What the values of one column have shown so far.
#[derive(Debug, Clone, Default)]
pub(super) struct Evidence {
    pub values: u64,
    bools: u64,
    /// The values that are times, in each of [`DateOrder::ALL`].
    times: [u64; 3],
    /// Some of them are like 03/04/2026.
    needs_order: bool,
    point: Reading,
    comma: Reading,
    /// A value such as 1,234, which the two marks read differently.
    two_ways: Option<String>,
}

impl Evidence {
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
            self.two_ways.get_or_insert_with(|| cell.into());
        }
    }

    /// Its kind, if all its values are times, and they or the file settle the order of their dates.
    pub fn times(&self, of_file: Option<DateOrder>) -> Option<Kind> {
        let fits =
            |order: &DateOrder| self.values > 0 && self.times[*order as usize] == self.values;
        let order = match Vec::from_iter(DateOrder::ALL.into_iter().filter(fits))[..] {
            [_, _, ..] if self.needs_order => of_file.filter(fits),
            ref fitting => fitting.first().copied(),
        };
        order.map(Kind::Time)
    }

    /// The mark that this column proves its file to use.
    pub fn proven_mark(&self, separator: u8) -> Option<DecimalMark> {
        match (self.point.holds(), self.comma.holds()) {
            (true, false) => Some(DecimalMark::Point),
            // Between commas, "1,2" is more often a list.
            (false, true) if self.comma.has_mark && separator != b',' => Some(DecimalMark::Comma),
            _ => None,
        }
    }

    /// `named` is the user's mark, and `proven` the only one that the file's columns prove. The
    /// error is a value that may be read in two ways.
    pub fn kind(
        &self,
        separator: u8,
        named: Option<DecimalMark>,
        proven: Option<DecimalMark>,
    ) -> Result<Kind, &str> {
        if self.bools == self.values {
            return Ok(Kind::Bool);
        }
        let two_ways =
            self.two_ways.as_deref().filter(|_| self.point.holds() && self.comma.holds());
        let mark = match (named.or(self.proven_mark(separator)).or(proven), two_ways) {
            (Some(mark), _) => mark,
            (None, Some(value)) if value.contains(',') && separator == b';' => DecimalMark::Comma,
            (None, Some(value)) if value.contains(',') || separator == b';' => return Err(value),
            (None, _) => DecimalMark::Point,
        };
        Ok(match if mark == DecimalMark::Point { &self.point } else { &self.comma } {
            reading if !reading.holds() => Kind::Text,
            reading if reading.has_float => Kind::Float(mark),
            _ => Kind::Int(mark),
        })
    }

    /// A value that it has read as having a mark of thousands, though that was not certain.
    pub fn doubtful_thousands(&self, kind: Kind) -> Option<&str> {
        let grouping = match kind {
            Kind::Int(DecimalMark::Point) | Kind::Float(DecimalMark::Point) => ',',
            Kind::Int(DecimalMark::Comma) | Kind::Float(DecimalMark::Comma) => '.',
            _ => return None,
        };
        self.two_ways.as_deref().filter(|value| value.contains(grouping))
    }

    /// Why a column of mostly numbers is text, if it is one.
    pub fn why_text(&self) -> Option<String> {
        let best = if self.comma.numbers > self.point.numbers { &self.comma } else { &self.point };
        (2 * best.numbers > self.values).then(|| match &best.misfit {
            Some((cell, line)) => {
                format!("line {line} has {cell:?}; --null names text that stands for no value")
            }
            None if best.holds() => {
                "its numbers have another decimal mark; --decimal names it".into()
            }
            None => "it has both fractions and integers that no float holds".into(),
        })
    }
}

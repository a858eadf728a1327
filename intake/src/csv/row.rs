//! What one row of a table looks like: a title, a comment, names or values.

use super::number::{self, DecimalMark};
use super::record::Cells;
use crate::time::spelling;
use crate::w3c;

/// What headers often have, and titles and values seldom.
pub(super) const COMMON_NAMES: [&str; 24] = [
    "id",
    "name",
    "time",
    "date",
    "timestamp",
    "host",
    "status",
    "value",
    "type",
    "user",
    "count",
    "n",
    "amount",
    "price",
    "code",
    "city",
    "country",
    "email",
    "score",
    "item",
    "product",
    "key",
    "level",
    "t",
];

pub(super) struct Row {
    pub cells: Cells,
    pub line: u64,
    pub end: usize,
    /// An empty row is above it.
    pub follows_a_gap: bool,
}

impl Row {
    /// As `Exported by:,Ann` and `Sales, March 2026` are.
    pub fn is_title(&self) -> bool {
        let ends_in_a_year = |cell: &str| {
            cell.split_once(' ').is_some_and(|(month, year)| {
                spelling::parse(&format!("1 {month} {year}")).is_some()
            })
        };
        self.cells.iter().next().is_some_and(|cell| cell.ends_with(':'))
            || self.cells.iter().any(ends_in_a_year) && !self.holds_values()
    }

    pub fn is_more_of_a_header(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(Self::common_names);
        ours > theirs || (ours == theirs && self.is_plain())
    }

    /// All in lower case and without spaces, as no title is.
    pub fn is_plain(&self) -> bool {
        self.cells.iter().all(|cell| !cell.contains(|c: char| c.is_uppercase() || c == ' '))
    }

    pub fn common_names(&self) -> usize {
        let is_common =
            |cell: &&str| field_name(cell).split('_').any(|word| COMMON_NAMES.contains(&word));
        self.cells.iter().filter(is_common).count()
    }

    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    pub fn is_comment(&self) -> bool {
        let first = self.cells.iter().next().unwrap_or_default();
        first.starts_with("# ")
            || first.starts_with("sep=")
            || (first.starts_with('#') && self.cells.len() == 1)
            || is_directive(first)
    }

    pub fn holds_values(&self) -> bool {
        self.cells.iter().any(is_value)
    }
}

/// Whether a cell is a number or a date.
pub(super) fn is_value(cell: &str) -> bool {
    let marks = [DecimalMark::Point, DecimalMark::Comma];
    marks.iter().any(|mark| number::parse(cell, *mark).is_some()) || spelling::parse(cell).is_some()
}

/// As `#Fields:` and `#Version: 1.0` are.
pub(super) fn is_directive(line: &str) -> bool {
    let name = line.strip_prefix('#').and_then(|rest| rest.split_once(':'));
    name.is_some_and(|(name, _)| {
        !name.is_empty() && name.chars().all(|c| c.is_alphabetic() || c == '-')
    })
}

/// As `#N/A` and `#DIV/0!` are, and the `########` of a column that was too narrow.
pub(super) fn is_spreadsheet_error(cell: &str) -> bool {
    let is_code =
        cell.ends_with(['!', '?']) && !cell.contains(|c: char| c.is_lowercase() || c == ' ');
    cell == "#N/A" || is_code || cell.len() > 2 && cell.bytes().all(|byte| byte == b'#')
}

/// Whether a space follows a separator, as it does in prose.
pub(super) fn is_padded(line: &[u8], separator: u8) -> bool {
    line.windows(2).any(|pair| pair == [separator, b' '])
}

/// What people write where a value is missing.
pub(super) fn is_placeholder(cell: &str) -> bool {
    ["-", "n/a", "na", "nan", "null", "none", "unknown"]
        .iter()
        .any(|it| cell.eq_ignore_ascii_case(it))
}

pub(super) fn without_comment_mark(cell: &str) -> &str {
    w3c::field_names(cell).map_or(cell.trim_start_matches("# "), str::trim_start)
}

/// A column's name in lower case, with `_` for its spaces.
pub(super) fn field_name(cell: &str) -> String {
    let words = without_comment_mark(cell).split(|c: char| c.is_whitespace() || c == '\u{feff}');
    Vec::from_iter(words.filter(|word| !word.is_empty())).join("_").to_lowercase()
}

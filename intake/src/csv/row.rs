//! What one row of a table looks like: a title, a comment, names or values.

use super::number::{self, DecimalMark};
use super::record::Cells;
use crate::time::spelling;
use crate::w3c;

/// Whether a word is one that headers often have, and titles and values seldom.
pub(super) fn is_common_name(word: &str) -> bool {
    const NAMES: &str = "id name time date timestamp host status value type user count n amount \
                         price code city country email score item product key level t";
    NAMES.split(' ').any(|name| name == word)
}

pub(super) struct Row {
    pub cells: Cells,
    pub line: u64,
    pub end: usize,
    /// An empty row is above it.
    pub follows_a_gap: bool,
}

impl Row {
    /// Whether the row is like `Exported by:,Ann` or `Sales, March 2026`.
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

    /// Whether the row is in lower case and has no spaces, unlike a title.
    pub fn is_plain(&self) -> bool {
        self.cells.iter().all(|cell| !cell.contains(|c: char| c.is_uppercase() || c == ' '))
    }

    pub fn common_names(&self) -> usize {
        self.cells.iter().filter(|cell| field_name(cell).split('_').any(is_common_name)).count()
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

/// Whether a line is like `#Fields:` or `#Version: 1.0`.
pub(super) fn is_directive(line: &str) -> bool {
    let Some((name, _)) = line.strip_prefix('#').and_then(|rest| rest.split_once(':')) else {
        return false;
    };
    !name.is_empty() && name.chars().all(|c| c.is_alphabetic() || c == '-')
}

/// Whether a cell is like `#N/A`, `#DIV/0!`, or the `########` of a column that was too narrow.
pub(super) fn is_spreadsheet_error(cell: &str) -> bool {
    let is_code =
        cell.ends_with(['!', '?']) && !cell.contains(|c: char| c.is_lowercase() || c == ' ');
    cell == "#N/A" || is_code || cell.len() > 2 && cell.bytes().all(|byte| byte == b'#')
}

/// Whether a space follows a separator, as it does in prose.
pub(super) fn is_padded(line: &[u8], separator: u8) -> bool {
    line.windows(2).any(|pair| pair == [separator, b' '])
}

/// Whether a cell is a word that people write for a missing value.
pub(super) fn is_placeholder(cell: &str) -> bool {
    let words = ["-", "n/a", "na", "nan", "null", "none", "unknown"];
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

pub(super) fn without_comment_mark(cell: &str) -> &str {
    cell.strip_prefix(w3c::FIELDS_DIRECTIVE).map_or(cell.trim_start_matches("# "), str::trim_start)
}

/// A column's name in lower case, with `_` for its spaces.
pub(super) fn field_name(cell: &str) -> String {
    let words = without_comment_mark(cell).split(|c: char| c.is_whitespace() || c == '\u{feff}');
    Vec::from_iter(words.filter(|word| !word.is_empty())).join("_").to_lowercase()
}

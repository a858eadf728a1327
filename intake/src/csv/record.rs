//! Cuts a table into rows and cells.
//!
//! It is strict about quotes. A lenient reader lets one stray quote swallow the rows after it,
//! and here that costs only its own line.

use memchr::{memchr, memchr2};

use crate::Reason;

/// The cells of one row, without their quotes and the spaces around them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Cells {
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Cells {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        // The text is UTF-8, and was cut only at ASCII.
        let (text, mut start) = (str::from_utf8(&self.text).unwrap_or_default(), 0);
        self.ends
            .iter()
            .map(move |&end| text.get(std::mem::replace(&mut start, end)..end).unwrap_or_default())
    }

    pub fn is_blank(&self) -> bool {
        self.text.is_empty()
    }

    /// Whether it has `width` cells, not counting empty ones beyond those.
    fn fits(&self, width: usize) -> bool {
        self.is_blank() || self.ends.get(width.saturating_sub(1)) == Some(&self.text.len())
    }
}

/// The rules of one table.
#[derive(Debug, Clone, Copy)]
pub(super) struct Splitter {
    pub separator: u8,
    /// The least and the most cells that a row may fill, once the header is known.
    pub width: Option<(usize, usize)>,
    pub row_bytes_max: usize,
}

enum Unsplit {
    NeedsMore,
    BadQuote,
}

impl Splitter {
    /// Fills `cells` from the row that `text` starts with. Returns its length and its fault, or
    /// `None` if more text is needed.
    pub fn row(
        &self,
        text: &[u8],
        is_end: bool,
        cells: &mut Cells,
    ) -> Option<(usize, Result<(), Reason>)> {
        let line = memchr(b'\n', text)
            .map(|at| at + 1)
            .or((is_end && !text.is_empty()).then_some(text.len()))?;
        let fits = |cells: &Cells| {
            self.width.is_none_or(|(least, most)| cells.fits(cells.len().clamp(least, most)))
        };
        match self.split(text, is_end, true, cells) {
            Ok(length) if fits(cells) => return Some((length, Ok(()))),
            Ok(length) if length == line || self.separator != b'\t' => {
                return Some((length, Err(Reason::FieldCount)));
            }
            Err(Unsplit::NeedsMore) if text.len() <= self.row_bytes_max => return None,
            _ => {}
        }
        // Many writers of tab-separated text do not quote at all.
        let is_plain = self.separator == b'\t'
            && self.split(&text[..line], true, false, cells).is_ok()
            && fits(cells);
        Some((line, if is_plain { Ok(()) } else { Err(Reason::BadQuote) }))
    }

    fn split(
        &self,
        text: &[u8],
        is_end: bool,
        has_quotes: bool,
        cells: &mut Cells,
    ) -> Result<usize, Unsplit> {
        cells.text.clear();
        cells.ends.clear();
        let mut rest = text;
        loop {
            rest = self.after_spaces(rest);
            if has_quotes && let Some(inside) = rest.strip_prefix(b"\"") {
                let unclosed = if is_end { Unsplit::BadQuote } else { Unsplit::NeedsMore };
                rest = self.after_spaces(unquote(inside, &mut cells.text).ok_or(unclosed)?);
            } else {
                let cell;
                (cell, rest) =
                    rest.split_at(memchr2(self.separator, b'\n', rest).unwrap_or(rest.len()));
                cells.text.extend_from_slice(cell.trim_ascii_end());
            }
            cells.ends.push(cells.text.len());
            match rest {
                [] if is_end => return Ok(text.len()),
                [] => return Err(Unsplit::NeedsMore),
                [b'\n', after @ ..] => return Ok(text.len() - after.len()),
                [separator, after @ ..] if *separator == self.separator => rest = after,
                _ => return Err(Unsplit::BadQuote),
            }
        }
    }

    fn after_spaces<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        let is_space =
            |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\r') && **byte != self.separator;
        &text[text.iter().take_while(is_space).count()..]
    }
}

/// Copies up to the closing quote, and returns what follows that.
fn unquote<'a>(mut inside: &'a [u8], out: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let quote = memchr(b'"', inside)?;
        out.extend_from_slice(&inside[..quote]);
        match &inside[quote + 1..] {
            [b'"', rest @ ..] => inside = rest,
            rest => return Some(rest),
        }
        out.push(b'"');
    }
}

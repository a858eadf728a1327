//! Says where in an event a query has matched, so that a page can mark it.

use std::cmp::Reverse;
use std::ops::Range;

use super::Query;
use super::scalar::{Number, Way, text_of};
use super::term::{Scratch, Term, Test};
use crate::json_lines::pack_line;
use crate::msgpack::Token;
use crate::words::fold;

const MARKS_MAX: usize = 200;

/// A scalar, by its number among those of the JSON, and a range of its characters. Keys are no
/// scalars, and a text counts without its quotes and escapes.
pub type Mark = (usize, Range<usize>);

impl Query {
    /// The marks in one line of JSON, in order. They may overlap.
    pub fn marks(&self, json: &[u8]) -> Vec<Mark> {
        let (mut event, mut scalars, mut marks) = (Vec::new(), Vec::new(), Vec::new());
        let is_scalar = |token: Token<'_>| !matches!(token, Token::Array(_) | Token::Map(_));
        // A line that could be searched can also be walked, and at worst some marks are missing.
        if self.matches_everything() || pack_line(json, &mut event).is_err() {
            return marks;
        }
        _ = Way { rest: None, enters_maps: true }.any(&event, &mut |token, from| {
            scalars.extend(is_scalar(token).then_some(Reverse(from.len())));
            false
        });
        let mut scratch = Scratch::default();
        for (term, _) in self.terms().into_iter().filter(|(_, is_wanted)| *is_wanted) {
            _ = term.way().any(&event, &mut |token, from| {
                if let Ok(number) = scalars.binary_search(&Reverse(from.len()))
                    && term.matches(token, &mut scratch)
                {
                    marks.extend(places(term, token).into_iter().map(|place| (number, place)));
                }
                marks.len() >= MARKS_MAX
            });
        }
        marks.sort_by_key(|(number, place)| (*number, place.start));
        marks
    }
}

/// The characters of a scalar that made it match.
fn places(term: &Term, token: Token<'_>) -> Vec<Range<usize>> {
    let (mut printed, mut folded) = (Vec::new(), String::new());
    let mut text = text_of(token, &mut printed).unwrap_or("null");
    let found: Vec<_> = match &term.test {
        Test::Exists => Vec::new(),
        Test::Regex(regex) => regex.find_iter(text).map(|it| it.range()).take(MARKS_MAX).collect(),
        Test::Words(phrase) if term.number.is_none() || Number::of(token).is_none() => {
            fold(text, &mut folded);
            text = &folded;
            phrase.find_in(text).take(MARKS_MAX).collect()
        }
        _ => Vec::from_iter(Some(0..text.len())),
    };
    let chars = |end: usize| text.get(..end).map_or(0, |before| before.chars().count());
    found.into_iter().filter(|it| !it.is_empty()).map(|it| chars(it.start)..chars(it.end)).collect()
}

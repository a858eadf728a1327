//! Finds one or more whole words in a text.
//!
//! Punctuation must be as it is typed, so that `10.0.0.1` does not find `10-0-0-1`. A space stands
//! for anything between two words, so that `"failed timeout"` finds `failed: timeout`.

use std::ops::Range;

use memchr::memmem::Finder;

use crate::words::{filter_keys, fold, is_unspaced, is_word_char, joins, words};

/// What scalars other than texts print as, apart from numbers and times.
const CONSTANTS: [&str; 5] = ["true", "false", "null", "nan", "-infinity"];

pub(super) struct Phrase {
    /// Folded.
    text: String,
    words: Vec<Range<usize>>,
    /// Its last word may go on.
    is_prefix: bool,
    /// Finds the first word, or all of a text that has none.
    first: Finder<'static>,
}

impl Phrase {
    pub fn new(typed: &str, is_prefix: bool) -> Self {
        let mut text = String::new();
        fold(typed.trim(), &mut text);
        let words = Vec::from_iter(words(&text));
        let first =
            Finder::new(words.first().map_or(&text[..], |it| &text[it.clone()])).into_owned();
        let is_prefix = is_prefix && words.last().is_some_and(|last| last.end == text.len());
        Self { text, words, is_prefix, first }
    }

    fn each_word(&self) -> impl Iterator<Item = &str> {
        self.words.iter().map(|word| &self.text[word.clone()])
    }

    /// Where it occurs in a folded text.
    pub fn find_in(&self, text: &str) -> impl Iterator<Item = Range<usize>> {
        self.first.find_iter(text.as_bytes()).filter_map(move |start| self.at(text, start))
    }

    fn at(&self, text: &str, start: usize) -> Option<Range<usize>> {
        let Some(first) = self.words.first() else { return Some(start..start + self.text.len()) };
        let (before, leading) = (&text[..start], &self.text[..first.start]);
        let is_inside_a_word = before.ends_with(joins) && text[start..].starts_with(joins);
        let gap = || &before[before.trim_end_matches(|it| !is_word_char(it)).len()..];
        if is_inside_a_word || !(before.ends_with(leading) || is_loosely(leading, gap())) {
            return None;
        }
        let mut rest = &text[start..];
        for (at, range) in self.words.iter().enumerate() {
            let (word, next) = (&self.text[range.clone()], self.words.get(at + 1));
            rest = rest.strip_prefix(word)?;
            let may_go_on = next.is_none() && self.is_prefix;
            if !may_go_on && word.starts_with(joins) && rest.starts_with(joins) {
                return None;
            }
            let typed = &self.text[range.end..next.map_or(self.text.len(), |it| it.start)];
            let (gap, after) = rest.split_at(rest.find(is_word_char).unwrap_or(rest.len()));
            rest = match next {
                None if gap.starts_with(typed) => &rest[typed.len()..],
                _ if gap == typed || is_loosely(typed, gap) => after,
                _ => return None,
            };
        }
        let start = before.strip_suffix(leading).map_or(start, str::len);
        Some(start..text.len() - rest.len())
    }

    /// What a word filter must hold if any of its texts has the phrase.
    pub fn filter_keys(&self) -> Vec<&str> {
        let mut keys = Vec::new();
        filter_keys(&self.text, |key| {
            keys.extend((!self.is_prefix || key.end < self.text.len()).then(|| &self.text[key]));
        });
        keys
    }

    /// Its longest piece that every match has as it is, once the ASCII letters are in lower case.
    pub fn literal(&self) -> Option<&str> {
        // An apostrophe may be a curly one.
        let is_sure = |letter: char| letter.is_ascii() && letter != '\'' || is_unspaced(letter);
        let pieces = self.text.split(|letter: char| letter.is_whitespace() || !is_sure(letter));
        // Punctuation beside a space need not be next to its word.
        let pieces = pieces.map(|piece| piece.trim_matches(|letter| !is_word_char(letter)));
        pieces.max_by_key(|piece| piece.len()).filter(|piece| !piece.is_empty())
    }

    /// Whether no number, time, boolean or null can have it.
    pub fn needs_text(&self) -> bool {
        self.each_word().any(|word| is_only_in_texts(word.as_bytes()))
    }

    /// Whether one of the integers between two bounds may have it.
    pub fn may_be_in_integers(&self, (least, most): (f64, f64)) -> bool {
        match Vec::from_iter(self.each_word().map(str::parse::<u64>))[..] {
            [] => true,
            [Ok(_)] if self.is_prefix => true,
            [Ok(number)] => {
                [number as f64, -(number as f64)].iter().any(|it| (least..=most).contains(it))
            }
            _ => false,
        }
    }
}

/// Whether no number, time, boolean or null is printed with these bytes in it, in lower case.
pub(super) fn is_only_in_texts(part: &[u8]) -> bool {
    !CONSTANTS.iter().any(|constant| memchr::memmem::find(constant.as_bytes(), part).is_some())
        && !part.iter().all(|byte| byte.is_ascii_digit() || b"+-.:etz".contains(byte))
}

/// Whether what was typed between two words has a space, and the gap has its punctuation in order.
fn is_loosely(typed: &str, gap: &str) -> bool {
    let mut found = gap.chars();
    typed.contains(char::is_whitespace)
        && !gap.is_empty()
        && typed.chars().all(|wanted| wanted.is_whitespace() || found.any(|it| it == wanted))
}

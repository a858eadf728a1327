//! `test` with a constant expression. Most such are a few plain words, which need no regex engine.

use super::functions::holds;
use super::value::{Arena, Stop};
use crate::jq::builtins::regex::Regex;

const SPECIAL: &[u8] = br"\.+*?()|[]{}^$";

pub(in crate::jq) struct Pattern {
    regex: Regex,
    /// If the expression is any one of them.
    words: Option<Vec<Word>>,
    ignores_case: bool,
}

#[derive(Default)]
pub(in crate::jq) struct Word {
    text: Vec<u8>,
    is_at_start: bool,
    is_at_end: bool,
}

impl Pattern {
    /// None if it is wrong.
    pub fn new(expression: &str, flags: &str) -> Option<Self> {
        let (regex, ignores_case) = (Regex::new(expression, flags).ok()?, flags == "i");
        let words = match flags {
            "" => words(expression.as_bytes()),
            "i" if expression.is_ascii() => words(expression.to_ascii_lowercase().as_bytes()),
            _ => None,
        };
        Some(Self { regex, words, ignores_case })
    }

    pub fn is_in<'a>(&self, mut text: &'a [u8], arena: Arena<'a>) -> Result<bool, Stop> {
        // Outside ASCII, a letter such as `ß` or the Kelvin sign can match plain ones.
        let Some(words) = self.words.as_ref().filter(|_| !self.ignores_case || text.is_ascii())
        else {
            let text = simdutf8::basic::from_utf8(text).map_err(|_| Stop::Unsure)?;
            return self.regex.is_in(text).map_err(|_| Stop::Fails);
        };
        if self.ignores_case {
            arena.check(text.len())?;
            text = arena.0.alloc_slice_fill_iter(text.iter().map(u8::to_ascii_lowercase));
        }
        // `$` also matches before a line feed that ends the text.
        let ends = [text, text.strip_suffix(b"\n").unwrap_or(text)];
        Ok(words.iter().any(|word| match (word.is_at_start, word.is_at_end) {
            (true, true) => ends.contains(&&word.text[..]),
            (true, false) => text.starts_with(&word.text),
            (false, true) => ends.iter().any(|text| text.ends_with(&word.text)),
            (false, false) => holds(text, &word.text),
        }))
    }
}

fn words(mut expression: &[u8]) -> Option<Vec<Word>> {
    let (mut words, mut word) = (Vec::new(), Word::default());
    while let Some(&byte) = expression.split_off_first() {
        match byte {
            b'|' => words.push(std::mem::take(&mut word)),
            _ if word.is_at_end => return None,
            b'^' if word.text.is_empty() => word.is_at_start = true,
            b'$' => word.is_at_end = true,
            b'\\' => {
                word.text.push(*expression.split_off_first().filter(|it| SPECIAL.contains(it))?)
            }
            _ if SPECIAL.contains(&byte) => return None,
            _ => word.text.push(byte),
        }
    }
    words.push(word);
    Some(words)
}

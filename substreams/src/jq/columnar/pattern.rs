//! `test` with a constant expression. Most such are a few plain words, which need no regex engine.

use regex_bites::bytes::Regex;

use super::functions::holds;
use super::value::{Arena, Stop};
use crate::jq::regex;

const SPECIAL: &[u8] = br"\.+*?()|[]{}^$";

pub(in crate::jq) enum Pattern {
    /// Any one of them.
    Words {
        words: Vec<Word>,
        ignores_case: bool,
    },
    Regex(Regex),
}

#[derive(Default)]
pub(in crate::jq) struct Word {
    text: Vec<u8>,
    is_at_start: bool,
    is_at_end: bool,
}

impl Pattern {
    /// None if it is wrong, or if `n` makes an empty match count for nothing.
    pub fn new(expression: &str, flags: &str) -> Option<Self> {
        let regex = regex::compile(expression, flags).ok().filter(|_| !flags.contains('n'))?;
        let ignores_case = flags == "i";
        Some(match words(expression.as_bytes()).filter(|_| ignores_case || flags.is_empty()) {
            Some(mut words) => {
                // The engine knows the cases of ASCII alone.
                words
                    .iter_mut()
                    .filter(|_| ignores_case)
                    .for_each(|it| it.text.make_ascii_lowercase());
                Self::Words { words, ignores_case }
            }
            None => Self::Regex(Regex::clone(&regex)),
        })
    }

    pub fn is_in<'a>(&self, mut text: &'a [u8], arena: Arena<'a>) -> Result<bool, Stop> {
        let (words, ignores_case) = match self {
            Self::Regex(regex) => return Ok(regex.is_match(text)),
            Self::Words { words, ignores_case } => (words, *ignores_case),
        };
        if ignores_case {
            arena.check(text.len())?;
            text = arena.0.alloc_slice_fill_iter(text.iter().map(u8::to_ascii_lowercase));
        }
        Ok(words.iter().any(|word| match (word.is_at_start, word.is_at_end) {
            (true, true) => text == word.text,
            (true, false) => text.starts_with(&word.text),
            (false, true) => text.ends_with(&word.text),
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

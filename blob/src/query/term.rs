//! One condition of a query, and how it tests a scalar.

use std::ops::{Bound, RangeBounds};

use jiff::Timestamp;
use memchr::memmem::Finder;
use regex_automata::meta::Regex;
use regex_syntax::hir::Hir;
use regex_syntax::hir::literal::{ExtractKind, Extractor, Seq};

use super::dates::moment_of;
use super::phrase::{Phrase, is_only_in_texts};
use super::scalar::{Field, Number, Tag, Way, text_of};
use crate::block::FilterKey;
use crate::msgpack::Token;
use crate::words::fold;

pub(super) type Between<T> = (Bound<T>, Bound<T>);

pub(super) enum Test {
    Words(Box<Phrase>),
    /// A whole value, in its letter case.
    Equals(String),
    Regex(Regex),
    Exists,
    Numbers(Between<Number>),
    Times(Between<Timestamp>),
    Texts(Between<String>),
}

pub(super) struct Term {
    /// `None` for any field.
    pub field: Option<Field>,
    pub test: Test,
    /// Set if a field is compared with what spells a number. A number there then has to equal it, so
    /// that `ms:5` finds 5.0 and not 5.25.
    pub number: Option<Number>,
    /// It is `field:null`.
    pub finds_null: bool,
    /// It can match nothing but a text.
    pub needs_text: bool,
    /// Finds what every text that matches has, among bytes whose ASCII is in lower case.
    pub literal: Option<Finder<'static>>,
    /// A word filter that lacks a key of each list rules the term out.
    pub keys: Vec<Vec<FilterKey>>,
    /// Tests that a field exists. Events that have it are not searched for this term.
    pub unless: Option<Box<Term>>,
}

/// Buffers that the tests of many values share.
#[derive(Default)]
pub(super) struct Scratch {
    printed: Vec<u8>,
    folded: String,
}

impl Term {
    /// A term that no word filter can help with.
    pub fn new(field: Option<&str>, test: Test) -> Self {
        let (number, finds_null, needs_text, literal, unless) = Default::default();
        let (field, keys) = (field.map(Field::new), vec![Vec::new()]);
        Self { field, test, number, finds_null, needs_text, literal, keys, unless }
    }

    pub fn words(field: Option<&str>, text: &str, is_prefix: bool) -> Self {
        Self::of_text(field, text, is_prefix, |phrase| Test::Words(phrase.into()))
    }

    /// What looks like a field and its value, such as `db:5432`, as text in events without that field.
    pub fn pasted(field: &str, text: &str, is_prefix: bool) -> Self {
        let unless = Some(Self::new(Some(field), Test::Exists).into());
        Self { unless, ..Self::words(None, text, is_prefix) }
    }

    pub fn equals(field: &str, text: &str) -> Self {
        Self::of_text(Some(field), text, false, |_| Test::Equals(text.to_owned()))
    }

    fn of_text(
        field: Option<&str>,
        text: &str,
        is_prefix: bool,
        test: impl FnOnce(Phrase) -> Test,
    ) -> Self {
        let (phrase, is_value) = (Phrase::new(text, is_prefix), field.is_some() && !is_prefix);
        let number = Number::parse(text.as_bytes()).filter(|_| is_value);
        let keys_of =
            |phrase: &Phrase| phrase.filter_keys().into_iter().map(FilterKey::of).collect();
        let spelled =
            number.iter().flat_map(Number::spellings).map(|it| keys_of(&Phrase::new(&it, false)));
        Self {
            keys: spelled.chain([keys_of(&phrase)]).collect(),
            literal: phrase.literal().map(|literal| Finder::new(literal).into_owned()),
            needs_text: phrase.needs_text(),
            finds_null: is_value && text == "null",
            number,
            ..Self::new(field, test(phrase))
        }
    }

    /// `parsed` is the same regex as a tree.
    pub fn regex(field: Option<&str>, regex: Regex, parsed: &Hir) -> Self {
        let literal = [ExtractKind::Prefix, ExtractKind::Suffix].map(|end| literal_at(end, parsed));
        let literal = literal.into_iter().max_by_key(Vec::len).filter(|it| !it.is_empty());
        Self {
            needs_text: literal.as_deref().is_some_and(is_only_in_texts),
            literal: literal.map(|literal| Finder::new(&literal).into_owned()),
            ..Self::new(field, Test::Regex(regex))
        }
    }

    pub fn way(&self) -> Way<'_> {
        let enters_maps = matches!(self.test, Test::Words(_) | Test::Regex(_) | Test::Exists);
        Way { rest: self.field.as_ref().map(|field| &*field.name), enters_maps }
    }

    /// The tag that it tests beside the event's own field.
    pub fn tag(&self) -> Option<Tag> {
        self.field.as_ref()?.tag.filter(|_| !matches!(self.test, Test::Exists))
    }

    #[inline]
    pub fn matches(&self, token: Token<'_>, Scratch { printed, folded }: &mut Scratch) -> bool {
        if token == Token::Nil {
            return self.finds_null;
        } else if let Some(wanted) = self.number
            && let Some(number) = Number::of(token)
        {
            return number == wanted;
        }
        match (&self.test, token) {
            (Test::Exists, _) => true,
            (Test::Numbers(range), Token::Str(text)) => {
                Number::parse(text).is_some_and(|it| range.contains(&it))
            }
            (Test::Numbers(range), _) => Number::of(token).is_some_and(|it| range.contains(&it)),
            (Test::Times(_) | Test::Texts(_), _) if Number::of(token).is_some() => false,
            (Test::Times(range), _) => {
                text_of(token, printed).and_then(moment_of).is_some_and(|it| range.contains(&it))
            }
            (Test::Texts((low, high)), _) => text_of(token, printed).is_some_and(|text| {
                let [low, high] = [low, high].map(|bound| bound.as_ref().map(String::as_str));
                RangeBounds::<&str>::contains(&(low, high), &text)
            }),
            (Test::Equals(wanted), _) => text_of(token, printed) == Some(wanted),
            (Test::Regex(regex), _) => text_of(token, printed).is_some_and(|it| regex.is_match(it)),
            (Test::Words(phrase), _) => text_of(token, printed).is_some_and(|text| {
                fold(text, folded);
                phrase.find_in(folded).next().is_some()
            }),
        }
    }
}

/// The ASCII, in lower case, that every match of a regex starts or ends with.
fn literal_at(end: ExtractKind, regex: &Hir) -> Vec<u8> {
    let is_prefix = end.is_prefix();
    let found = Extractor::new().kind(end).extract(regex);
    let lower =
        found.literals().unwrap_or_default().iter().map(|it| it.as_bytes().to_ascii_lowercase());
    let lower = Seq::new(lower);
    let common =
        if is_prefix { lower.longest_common_prefix() } else { lower.longest_common_suffix() };
    common.filter(|it| it.is_ascii()).unwrap_or_default().to_vec()
}

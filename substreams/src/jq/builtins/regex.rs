//! Regular expressions, by Oniguruma with the syntax and the flags that jq gives it.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use onig::{MatchParam, RegexOptions, Region, SearchOptions, Syntax};

use super::Entry;
use crate::jq::value::operators::Math;
use crate::jq::value::{Error, Map, Result, Text, Value, paths};

const CACHED_MAX: usize = 64;

thread_local! {
    /// By expression and flags, so that none is compiled for every event.
    static COMPILED: RefCell<Map<(Text, Text), Rc<Regex>>> = RefCell::default();
}

pub(super) const ALL: &[Entry] = &[
    ("test", 2, |text, [expression, flags, _]| {
        let (text, regex) = prepare(&text, expression, flags)?;
        regex.is_in(text).map(Value::Bool)
    }),
    ("_matches", 2, |text, [expression, flags, _]| {
        let (text, regex) = prepare(&text, expression, flags)?;
        regex.describe_matches(text)
    }),
    ("_split", 2, |text, [expression, flags, _]| {
        let (text, regex) = prepare(&text, expression, flags)?;
        regex.split(text)
    }),
    ("_with_flags", 0, |expression, _| match &expression {
        Value::Text(_) => Ok(vec![expression].into()),
        Value::Array(both) if !both.is_empty() => Ok(expression),
        _ => Err(Error::new(format_args!("{} not a string or array", expression.kind().name()))),
    }),
    ("_named_groups", 0, |found, _| named_groups(&found)),
    ("_replace", 1, |text, [edits, ..]| replace(&text, edits)),
];

pub(in crate::jq) struct Regex {
    compiled: onig::Regex,
    /// Of each group after the whole match.
    names: Vec<Option<Text>>,
    is_global: bool,
}

fn prepare<'t>(text: &'t Value, expression: &Value, flags: &Value) -> Result<(&'t str, Rc<Regex>)> {
    let unmatchable = || Error::about(text, "cannot be matched, as it is not a string");
    let string = |value: &Value| match value {
        Value::Text(text) => Ok(text.clone()),
        _ => Err(Error::about(value, "is not a string")),
    };
    let (text, expression) = (text.as_text().ok_or_else(unmatchable)?, string(expression)?);
    let key = (expression, if *flags == Value::Null { Text::new() } else { string(flags)? });
    COMPILED.with_borrow_mut(|cached| {
        if let Some(regex) = cached.get(&key) {
            return Ok((text, regex.clone()));
        }
        let regex = Rc::new(Regex::new(&key.0, &key.1)?);
        if cached.len() >= CACHED_MAX {
            cached.clear();
        }
        cached.insert(key, regex.clone());
        Ok((text, regex))
    })
}

fn failure(cause: onig::Error) -> Error {
    Error::new(format_args!("Regex failure: {}", cause.description()))
}

impl Regex {
    pub fn new(expression: &str, flags: &str) -> Result<Self> {
        let mut options = RegexOptions::REGEX_OPTION_CAPTURE_GROUP;
        for flag in flags.chars() {
            options |= match flag {
                'g' => RegexOptions::REGEX_OPTION_NONE,
                'i' => RegexOptions::REGEX_OPTION_IGNORECASE,
                'x' => RegexOptions::REGEX_OPTION_EXTEND,
                'm' => RegexOptions::REGEX_OPTION_MULTILINE,
                's' => RegexOptions::REGEX_OPTION_SINGLELINE,
                'p' => RegexOptions::REGEX_OPTION_MULTILINE | RegexOptions::REGEX_OPTION_SINGLELINE,
                'l' => RegexOptions::REGEX_OPTION_FIND_LONGEST,
                'n' => RegexOptions::REGEX_OPTION_FIND_NOT_EMPTY,
                _ => {
                    return Err(Error::new(format_args!("{flags} is not a valid modifier string")));
                }
            };
        }
        let compiled =
            onig::Regex::with_options(expression, options, Syntax::perl_ng()).map_err(failure)?;
        let mut names = vec![None; compiled.captures_len()];
        compiled.foreach_name(|name, groups| {
            groups.iter().for_each(|&group| names[group as usize - 1] = Some(name.into()));
            true
        });
        Ok(Self { compiled, names, is_global: flags.contains('g') })
    }

    /// Fails if it backtracks past Oniguruma's limit.
    fn search(&self, text: &str, from: usize, groups: Option<&mut Region>) -> Result<bool> {
        let (options, limits) = (SearchOptions::SEARCH_OPTION_NONE, MatchParam::default());
        let found =
            self.compiled.search_with_param(text, from, text.len(), options, groups, limits);
        Ok(found.map_err(failure)?.is_some())
    }

    pub fn is_in(&self, text: &str) -> Result<bool> {
        self.search(text, 0, None)
    }

    /// Gives `take` the bytes of each match, and its groups.
    fn each_match(&self, text: &str, mut take: impl FnMut(Range<usize>, &Region)) -> Result<()> {
        let (mut from, mut groups) = (0, Region::new());
        while from <= text.len() && self.search(text, from, Some(&mut groups))? {
            let (start, end) = groups.pos(0).unwrap_or((from, from));
            take(start..end, &groups);
            // An empty match must not be found again.
            let is_stuck = start == end || end <= from;
            let end = end.max(from);
            from = match is_stuck {
                _ if !self.is_global => break,
                true if end == text.len() => break,
                true => text.ceil_char_boundary(end + 1),
                false => end,
            };
        }
        Ok(())
    }

    fn split(&self, text: &str) -> Result {
        let (mut pieces, mut from) = (Vec::new(), 0);
        self.each_match(text, |found, _| {
            pieces.push(text.get(from..found.start).unwrap_or_default().into());
            from = found.end;
        })?;
        pieces.push(text.get(from..).unwrap_or_default().into());
        Ok(pieces.into())
    }

    fn describe_matches(&self, text: &str) -> Result {
        let (mut matches, mut counted) = (Vec::new(), (0, 0));
        // Offsets are in characters, and are counted on from the last one.
        let mut describe = |bytes: Range<usize>| {
            let chars = |range| text.get(range).map_or(0, |it: &str| it.chars().count());
            let offset = counted.1 + chars(counted.0..bytes.start) - chars(bytes.start..counted.0);
            counted = (bytes.start, offset);
            let string = text.get(bytes.clone()).unwrap_or_default();
            [("offset", offset.into()), ("length", chars(bytes).into()), ("string", string.into())]
        };
        self.each_match(text, |found, groups| {
            let [offset, length, string] = describe(found);
            let captures = self.names.iter().enumerate().map(|(at, name)| {
                let (bytes, name) =
                    (groups.pos(at + 1), ("name", name.clone().map_or(Value::Null, Value::Text)));
                let absent = || {
                    [("offset", Value::Int(-1)), ("length", Value::Int(0)), ("string", Value::Null)]
                };
                let [offset, length, string] =
                    bytes.map_or_else(absent, |(start, end)| describe(start..end));
                // jq orders the fields of an empty group otherwise.
                match bytes.is_some_and(|(start, end)| start < end) {
                    true => Value::object([offset, length, string, name]),
                    false => Value::object([offset, string, length, name]),
                }
            });
            matches.push(Value::object([offset, length, string, ("captures", captures.collect())]));
        })?;
        Ok(matches.into())
    }
}

fn named_groups(found: &Value) -> Result {
    let mut named = Map::default();
    for group in paths::get(found, &"captures".into())?.items()? {
        if let Value::Text(name) = paths::get(group, &"name".into())? {
            named.insert(name, paths::get(group, &"string".into())?);
        }
    }
    Ok(named.into())
}

/// An edit is a match's offset and length, and then its replacements. The first result takes the
/// first replacement of each match, the second the second, and so on.
fn replace(text: &Value, edits: &Value) -> Result {
    let (mut rest, mut passed) = (text.as_text().unwrap_or_default(), 0);
    let mut pass = |until: usize| {
        let length =
            rest.char_indices().nth(until.saturating_sub(passed)).map_or(rest.len(), |it| it.0);
        let taken;
        ((taken, rest), passed) = (rest.split_at(length), until.max(passed));
        Value::from(taken)
    };
    let mut results: Vec<Value> = Vec::new();
    for edit in edits.items()? {
        let Some([Value::Int(offset), Value::Int(length), replacements @ ..]) = edit.as_array()
        else {
            unreachable!("`sub` makes the edits");
        };
        let before = pass(*offset as usize);
        pass((offset + length) as usize);
        results.resize(results.len().max(replacements.len()), Value::Null);
        for (result, replacement) in results.iter_mut().zip(replacements) {
            let more = Math::Add.apply(before.clone(), replacement)?;
            *result = Math::Add.apply(std::mem::take(result), &more)?;
        }
    }
    let after = pass(usize::MAX);
    match results.is_empty() {
        true => Ok(vec![text.clone()].into()),
        false => results.into_iter().map(|result| Math::Add.apply(result, &after)).collect(),
    }
}

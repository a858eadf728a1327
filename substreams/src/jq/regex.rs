//! What `test`, `match`, `capture` and `scan` are built on. jaq's own leaves out a group that did
//! not match, which shifts the others, and compiles its expression for every event.

use std::cell::RefCell;
use std::collections::HashMap;

use jaq_json::{Error, Rc, Val, ValR};
use regex_bites::bytes::{Match, Regex, RegexBuilder};

const CACHED_MAX: usize = 64;

thread_local! {
    /// By expression and flags.
    static COMPILED: RefCell<HashMap<(String, String), Rc<Regex>>> = RefCell::default();
}

fn text_of(value: &Val) -> Result<std::borrow::Cow<'_, str>, Error> {
    match value {
        Val::TStr(bytes) => Ok(String::from_utf8_lossy(bytes)),
        _ => Err(Error::str(format_args!("{value} cannot be matched, as it is not a string"))),
    }
}

pub(super) fn compile(expression: &str, flags: &str) -> Result<Rc<Regex>, Error> {
    let key = (expression.to_owned(), flags.to_owned());
    if let Some(regex) = COMPILED.with_borrow(|cached| cached.get(&key).cloned()) {
        return Ok(regex);
    }
    if let Some(flag) = flags.chars().find(|&flag| !"gnimslxp".contains(flag)) {
        return Err(Error::str(format_args!("invalid regex flag: {flag}")));
    }
    // As jaq sets them for `sub` and `split`.
    let built = RegexBuilder::new(expression)
        .case_insensitive(flags.contains('i'))
        .multi_line(flags.contains(['m', 'p']))
        .dot_matches_new_line(flags.contains(['s', 'p']))
        .swap_greed(flags.contains('l'))
        .ignore_whitespace(flags.contains('x'))
        .build();
    let regex = Rc::new(built.map_err(|cause| Error::str(format_args!("invalid regex: {cause}")))?);
    COMPILED.with_borrow_mut(|cached| {
        if cached.len() >= CACHED_MAX {
            cached.clear();
        }
        cached.insert(key, regex.clone());
    });
    Ok(regex)
}

/// An array with an item for each match: an array of the whole match, and then of every group.
pub(super) fn matches(input: &Val, expression: &Val, flags: &Val) -> ValR {
    let flags = if *flags == Val::Null { "".into() } else { text_of(flags)? };
    let (regex, text) = (compile(&text_of(expression)?, &flags)?, text_of(input)?);
    let text = text.as_bytes();
    let wanted = regex.captures_iter(text).filter(|groups| {
        !flags.contains('n') || groups.get(0).is_some_and(|whole| !whole.as_bytes().is_empty())
    });
    // Offsets are in characters, and are counted on from the last match.
    let (mut passed_bytes, mut passed_chars) = (0, 0);
    let found = wanted.take(if flags.contains('g') { usize::MAX } else { 1 }).map(|groups| {
        let start = groups.get(0).map_or(passed_bytes, |whole| whole.start());
        (passed_bytes, passed_chars) = (start, passed_chars + chars(&text[passed_bytes..start]));
        let offset = |group: &Match<'_>| passed_chars + chars(&text[start..group.start()]);
        let named = groups.iter().zip(regex.capture_names()).enumerate();
        let described = named.map(|(number, (group, name))| {
            describe(
                group.map(|group| (offset(&group), group.as_bytes())),
                (number > 0).then_some(name),
            )
        });
        described.collect::<Val>()
    });
    Ok(found.collect())
}

fn chars(utf8: &[u8]) -> isize {
    utf8.iter().filter(|&&byte| byte & 0xc0 != 0x80).count() as isize
}

/// The whole match has no `name` field, and a group with no name has null there.
fn describe(found: Option<(isize, &[u8])>, name: Option<Option<&str>>) -> Val {
    let text = |text: &str| Val::from(text.to_owned());
    let (offset, bytes) = found.unzip();
    let fields = [
        ("offset", Val::from(offset.unwrap_or(-1))),
        ("length", Val::from(bytes.map_or(0, chars))),
        ("string", bytes.map_or(Val::Null, |bytes| text(&String::from_utf8_lossy(bytes)))),
    ];
    let name = name.map(|name| ("name", name.map_or(Val::Null, text)));
    Val::obj(fields.into_iter().chain(name).map(|(key, value)| (text(key), value)).collect())
}

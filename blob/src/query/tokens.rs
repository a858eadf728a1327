//! Tells what the next piece of a query is.
//!
//! People paste addresses and paths without quotes, so `:` and `/` count as syntax only where those
//! would not have them.

use std::net::Ipv6Addr;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeInclusive;

use super::dates::period_of;
use super::scalar::Number;
use super::term::{Between, Test};

/// Writes any text so that a query takes it for one value, or for the name of one field.
pub fn quote(text: &str) -> String {
    let escaped = text.chars().map(|letter| match letter {
        '"' | '\\' => format!("\\{letter}"),
        ..' ' => format!("\\u{:04x}", letter as u32),
        _ => letter.to_string(),
    });
    format!("\"{}\"", String::from_iter(escaped))
}

/// The control character that a text starts with, spelled as in JSON after the backslash. There is
/// no `\n`, which would spoil paths on Windows.
pub(super) fn control_at(text: &str) -> Option<char> {
    let code = u8::from_str_radix(text.strip_prefix("u00")?.get(..2)?, 16).ok()?;
    Some(char::from(code)).filter(|&it| it < ' ')
}

pub(super) fn ends_a_term(rest: &str) -> bool {
    rest.is_empty() || rest.starts_with(|it: char| it.is_whitespace() || it == ')')
}

/// Up to a space, or a bracket that it has not opened itself.
pub(super) fn bare(rest: &str) -> &str {
    let mut open = 0;
    let end = rest.find(|letter: char| {
        open += i32::from(letter == '(') - i32::from(letter == ')');
        open < 0 || letter.is_whitespace()
    });
    &rest[..end.unwrap_or(rest.len())]
}

/// A URL, a path on Windows, a name in C++ or Rust, an IPv6 address or a MAC address.
pub(super) fn is_address(name: &str, token: &str) -> bool {
    let after = &token[name.len()..];
    let is_pair = |it: &str| it.len() == 2 && it.bytes().all(|byte| byte.is_ascii_hexdigit());
    after.starts_with("://")
        || after.starts_with("::")
        || name.len() == 1 && after.starts_with(":\\")
        || token.split('/').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok())
        || token.split(':').count() >= 6 && token.split(':').all(is_pair)
}

/// What stands between the slashes, unless they seem to be those of a path.
pub(super) fn regex_in(rest: &str) -> Option<&str> {
    let (inner, mut is_escaped, mut is_in_class) = (rest.strip_prefix('/')?, false, false);
    let end = inner.find(|letter| {
        let is_end = letter == '/' && !is_escaped && !is_in_class;
        is_in_class = !is_escaped && letter == '[' || is_in_class && (is_escaped || letter != ']');
        is_escaped = !is_escaped && letter == '\\';
        is_end
    });
    let (pattern, after) = inner.split_at(end.or_else(|| inner.find('/'))?);
    let spans_terms =
        pattern.contains(' ') && (pattern.starts_with(' ') || pattern.ends_with([' ', ':']));
    (!pattern.is_empty() && ends_a_term(&after[1..]) && !spans_terms).then_some(pattern)
}

/// A bound that stands for many values, as a day does, has a first and a last.
pub(super) fn between<T>(operator: &str, (first, last): (T, T)) -> Between<T> {
    match operator {
        ">=" => (Included(first), Unbounded),
        ">" => (Excluded(last), Unbounded),
        "<=" => (Unbounded, Included(last)),
        _ => (Unbounded, Excluded(first)),
    }
}

/// Of `low..high`, of which one may be `*` or left out. The flag is set if it ends before it starts.
pub(super) fn range_in(token: &str) -> Option<(Test, bool)> {
    fn ends<T: PartialOrd>(
        (low, high): (&str, &str),
        parse: impl Fn(&str) -> Option<(T, T)>,
    ) -> Option<(Between<T>, bool)> {
        let end = |text| if matches!(text, "" | "*") { Some(None) } else { parse(text).map(Some) };
        let (low, high) = (end(low)?.map(|it| it.0), end(high)?.map(|it| it.1));
        let is_reversed = high.is_some() && low > high;
        (low.is_some() || high.is_some()).then(|| {
            ((low.map_or(Unbounded, Included), high.map_or(Unbounded, Included)), is_reversed)
        })
    }
    let both = token.split_once("..")?;
    let numbers = ends(both, |it| Number::parse(it.as_bytes()).map(|it| (it, it)));
    let times = || ends(both, |it| period_of(it).map(RangeInclusive::into_inner));
    numbers
        .map(|it| (Test::Numbers(it.0), it.1))
        .or_else(|| times().map(|it| (Test::Times(it.0), it.1)))
}

/// A comparison's operator, and what follows it.
pub(super) fn comparison_at(rest: &str) -> Option<(&'static str, &str)> {
    [">=", "<=", ">", "<"]
        .into_iter()
        .find_map(|it| Some((it, rest.strip_prefix(it)?.trim_start())))
}

//! Numbers as spreadsheets write them.

use epochring_blob::msgpack::Token;

use crate::text::is_digits;

/// A number with more significant digits would lose some as a float.
const FLOAT_DIGITS_MAX: usize = 17;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DecimalMark {
    /// As in 1,234.5.
    Point,
    /// As in 1.234,5.
    Comma,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Number {
    /// An integer if it is a whole number, as 12, 12.0 and 1.2e1 are.
    pub value: Token<'static>,
    pub has_mark: bool,
}

/// `None` for text such as `007` or `+49`, which would lose something as a number.
pub(super) fn parse(text: &str, mark: DecimalMark) -> Option<Number> {
    let (mark, grouping) = match mark {
        DecimalMark::Point => ('.', ','),
        DecimalMark::Comma => (',', '.'),
    };
    let unsigned = text.strip_prefix(['-', '\u{2212}']).unwrap_or(text);
    let sign = if unsigned.len() < text.len() { "-" } else { "" };
    if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
        return None;
    }
    if sign.is_empty()
        && let Ok(number) = text.parse()
    {
        return (number == 0 && text.len() == 1 || !text.starts_with('0'))
            .then_some(Number { value: Token::Uint(number), has_mark: false });
    }
    let (mantissa, exponent) = split(unsigned, &['e', 'E']);
    let (whole, fraction) = split(mantissa, &[mark]);
    // 12e4 is more often a part of a hash.
    if fraction.is_none() && exponent.is_some_and(|digits| !digits.starts_with(['+', '-'])) {
        return None;
    }
    let whole = ungroup(whole, grouping, fraction.is_some())?;
    if whole.len() > 1 && whole.starts_with('0') || !fraction.map_or(!whole.is_empty(), is_digits) {
        return None;
    }
    let has_no_fraction = fraction.is_none_or(|digits| digits.bytes().all(|b| b == b'0'));
    let value = if exponent.is_none() && has_no_fraction {
        let digits = format!("{sign}0{whole}");
        digits.parse().map(Token::Uint).or_else(|_| digits.parse().map(Token::Int)).ok()?
    } else {
        let digits =
            format!("{sign}0{whole}.{}e{}", fraction.unwrap_or("0"), exponent.unwrap_or("0"));
        let significant = mantissa.trim_matches(|c| !matches!(c, '1'..='9'));
        if significant.bytes().filter(u8::is_ascii_digit).count() > FLOAT_DIGITS_MAX {
            return None;
        }
        let is_zero = significant.is_empty();
        let number = digits.parse().ok().filter(|number: &f64| number.is_normal() || is_zero)?;
        let is_whole = exponent.is_some() && number.fract() == 0.0 && number.abs() < 1e15;
        if is_whole { Token::Int(number as i64) } else { Token::Float(number) }
    };
    Some(Number { value, has_mark: fraction.is_some() })
}

fn split<'a>(text: &'a str, at: &[char]) -> (&'a str, Option<&'a str>) {
    text.split_once(at).map_or((text, None), |(before, after)| (before, Some(after)))
}

/// The digits of a whole part, which may be in groups of three.
fn ungroup(whole: &str, grouping: char, has_fraction: bool) -> Option<String> {
    let Some(gap) = whole.chars().find(|c| !c.is_ascii_digit()) else { return Some(whole.into()) };
    // With plain spaces and no fraction it may as well be a phone number.
    let is_gap =
        gap == grouping || matches!(gap, '\u{a0}' | '\u{202f}') || gap == ' ' && has_fraction;
    let groups = Vec::from_iter(whole.split(gap));
    let is_address = gap == '.'
        && !has_fraction
        && groups.len() == 4
        && groups.iter().all(|group| group.parse::<u8>().is_ok());
    let is_even = groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3);
    let are_digits = !whole.starts_with('0') && groups.iter().all(|group| is_digits(group));
    (is_gap && is_even && are_digits && !is_address).then(|| groups.concat())
}

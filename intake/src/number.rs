//! JSON numbers as MessagePack's integers and floats.

use epochring_blob::msgpack::Token;

/// A float holds an integer of this many digits exactly, so one division rounds correctly.
const EXACT_DIGITS_MAX: usize = 15;

const POWERS_OF_TEN: [f64; EXACT_DIGITS_MAX] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14];

/// The number that `text` starts with and its length, in one pass, if it is short and has no
/// exponent.
#[inline(always)]
pub(crate) fn short_number(text: &[u8]) -> Option<(Token<'static>, usize)> {
    let first = usize::from(*text.first()? == b'-');
    let digits_from = |mut end: usize, mut sum: u64| {
        while let Some(digit @ ..10) = text.get(end).map(|byte| byte.wrapping_sub(b'0')) {
            (end, sum) = (end + 1, sum.wrapping_mul(10).wrapping_add(digit.into()));
        }
        (end, sum)
    };
    let (point, whole) = digits_from(first, 0);
    if !(1..=EXACT_DIGITS_MAX).contains(&(point - first))
        || text[first] == b'0' && point > first + 1
    {
        return None;
    }
    match text.get(point)? {
        b'e' | b'E' => None,
        b'.' => {
            let (end, digits) = digits_from(point + 1, whole);
            let is_exact = end > point + 1 && end - first - 1 <= EXACT_DIGITS_MAX;
            if !is_exact || matches!(text.get(end)?, b'e' | b'E') {
                return None;
            }
            let magnitude = digits as f64 / POWERS_OF_TEN[end - point - 1];
            Some((Token::Float(if first == 0 { magnitude } else { -magnitude }), end))
        }
        _ if first == 0 => Some((Token::Uint(whole), point)),
        _ => (whole > 0).then_some((Token::Int(-(whole as i64)), point)),
    }
}

/// The integer or float that a JSON number is, or `None` if it is out of their range.
#[inline(always)]
pub(crate) fn number_token(text: &[u8]) -> Option<Token<'static>> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    if !digits.iter().all(u8::is_ascii_digit) || text == b"-0" {
        return float_token(text);
    }
    let magnitude = digits
        .iter()
        .try_fold(0u64, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))?;
    if digits.len() == text.len() {
        Some(Token::Uint(magnitude))
    } else {
        0i64.checked_sub_unsigned(magnitude).map(Token::Int)
    }
}

fn float_token(text: &[u8]) -> Option<Token<'static>> {
    let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let underflowed = number == 0.0 && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (number.is_finite() && !underflowed).then_some(Token::Float(number))
}

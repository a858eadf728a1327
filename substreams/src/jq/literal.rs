//! The constants in a program's text.

use jaq_core::load::lex::StrPart;
use jaq_core::load::parse::Term;

pub(super) fn text(term: &Term<&str>) -> Option<String> {
    let Term::Str(None, parts) = term else { return None };
    parts.iter().try_fold(String::new(), |mut text, part| {
        match part {
            StrPart::Str(piece) => text.push_str(piece),
            StrPart::Char(letter) => text.push(*letter),
            StrPart::Term(_) => return None,
        }
        Some(text)
    })
}

/// A text that names one stored key. U+FFFD could stand for any half of a surrogate pair.
pub(super) fn key(term: &Term<&str>) -> Option<String> {
    text(term).filter(|text| !text.contains(char::REPLACEMENT_CHARACTER))
}

pub(super) fn integer(term: &Term<&str>) -> Option<i64> {
    match term {
        Term::Num(digits) => digits.parse().ok(),
        Term::Neg(inner) if let Term::Num(digits) = **inner => {
            digits.parse::<i64>().ok().map(|it| -it)
        }
        _ => None,
    }
}

pub(super) fn is_scalar(term: &Term<&str>) -> bool {
    match term {
        Term::Num(_) => true,
        Term::Call("null" | "true" | "false", arguments) => arguments.is_empty(),
        _ => integer(term).is_some() || text(term).is_some(),
    }
}

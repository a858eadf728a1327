//! The constants in a program's text.

use super::{Piece, Term};

pub(in crate::jq) fn text<'t>(term: &'t Term<'_>) -> Option<&'t str> {
    match term {
        Term::Text(_, pieces) if let [Piece::Text(text)] = &pieces[..] => Some(text),
        _ => None,
    }
}

/// A text that names one stored key. U+FFFD could stand for any half of a surrogate pair.
pub(in crate::jq) fn key(term: &Term<'_>) -> Option<String> {
    text(term).filter(|text| !text.contains(char::REPLACEMENT_CHARACTER)).map(String::from)
}

/// None for `-0`, which is a float.
pub(in crate::jq) fn integer(term: &Term<'_>) -> Option<i64> {
    match term {
        Term::Number(digits) => digits.parse().ok(),
        Term::Negate(inner) if let Term::Number(digits) = **inner => {
            digits.parse::<i64>().ok().filter(|&it| it != 0).map(|it| -it)
        }
        _ => None,
    }
}

pub(in crate::jq) fn is_scalar(term: &Term<'_>) -> bool {
    match term {
        Term::Number(_) => true,
        Term::Call("null" | "true" | "false", arguments) => arguments.is_empty(),
        _ => integer(term).is_some() || text(term).is_some(),
    }
}

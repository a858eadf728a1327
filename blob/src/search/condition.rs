//! Filters that a query pushes down to the chunks.
//!
//! A condition may give false positives but no false negatives: its bounds are inclusive, and
//! integers are compared as their nearest floats. The caller filters the rows again.

use serde::{Deserialize, Serialize};

use super::FieldPath;
use crate::msgpack::Token;
use crate::{Kind, Summary};

/// A range of values of one kind. Both ends are included.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Span {
    Numbers(f64, f64),
    /// Texts are compared by their bytes, and the range may have no upper end.
    Texts(String, Option<String>),
    Bool(bool),
}

/// A field has a value in one of the spans.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    pub path: FieldPath,
    pub spans: Vec<Span>,
}

impl Span {
    /// Whether it holds a single value.
    pub fn is_point(&self) -> bool {
        match self {
            Self::Numbers(low, high) => low == high,
            Self::Texts(low, high) => Some(low) == high.as_ref(),
            Self::Bool(_) => true,
        }
    }

    /// The intersection with another span, unless that is empty.
    pub fn within(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            (Self::Numbers(a, b), Self::Numbers(c, d)) => {
                (a.max(*c) <= b.min(*d)).then(|| Self::Numbers(a.max(*c), b.min(*d)))
            }
            (Self::Texts(a, b), Self::Texts(c, d)) => {
                let (low, high) = (a.max(c), b.iter().chain(d).min());
                high.is_none_or(|high| low <= high).then(|| Self::Texts(low.clone(), high.cloned()))
            }
            _ => (self == other).then(|| self.clone()),
        }
    }

    #[inline]
    fn admits(&self, value: Token<'_>) -> bool {
        match (self, value) {
            (&Self::Numbers(low, high), _) => {
                value.number().is_some_and(|it| low <= it && it <= high)
            }
            (Self::Texts(low, high), Token::Str(text)) => {
                low.as_bytes() <= text && high.as_ref().is_none_or(|high| text <= high.as_bytes())
            }
            (&Self::Bool(wanted), _) => value == Token::Bool(wanted),
            _ => false,
        }
    }

    fn may_be_in(&self, summary: &Summary) -> bool {
        match self {
            Self::Numbers(low, high) => {
                summary.numbers.is_some_and(|(least, most)| *low <= most && least <= *high)
            }
            // A summary's texts are cut short, so its greatest stands for all that start so.
            Self::Texts(low, high) => summary.texts.as_ref().is_some_and(|(least, most)| {
                *Summary::cut(low.as_bytes()) <= **most
                    && high.as_ref().is_none_or(|high| **least <= *high.as_bytes())
            }),
            Self::Bool(_) => summary.has(Kind::Bool),
        }
    }
}

impl Condition {
    /// Whether a value may meet it.
    #[inline]
    pub fn admits(&self, value: Token<'_>) -> bool {
        self.spans.iter().any(|span| span.admits(value))
    }

    pub(super) fn may_be_met_in(&self, summary: &Summary) -> bool {
        self.spans.iter().any(|span| span.may_be_in(summary))
    }
}

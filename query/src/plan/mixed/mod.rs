//! Adapts a query to fields of mixed kinds, so that one odd value does not break it.
//!
//! Such a field keeps its kinds where it is only selected or grouped by. In any expression it is
//! its text. Where that expression wants a number and the field has some, it is those numbers.
//!
//! A sum of text cannot be planned at all, so most is done to the query as it is `written`. Sorts
//! and comparisons wait until it is `planned`, and the types on both sides are known.

mod planned;
mod written;

pub(super) use self::planned::adapt_plan;
pub(super) use self::written::adapt_text;

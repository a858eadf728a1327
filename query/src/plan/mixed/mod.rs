//! Adapts a query to fields of mixed types, so that one odd value does not break it.
//!
//! Such a field keeps its types where it is only selected or grouped by. In an expression it is
//! read as text, or as a number if the expression needs one and the field has any.
//!
//! DataFusion cannot plan a sum of text, so `written` does most of this on the syntax tree.
//! `planned` handles sorts and comparisons later, when the types on both sides are known.

mod planned;
mod written;

pub(super) use self::planned::adapt_plan;
pub(super) use self::written::adapt_text;

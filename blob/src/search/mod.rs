//! Lets a reader find events without unpacking them all: it can list their fields, skip chunks that
//! cannot match, and read only the columns that it needs.

mod condition;
mod cut;
mod fields;
mod index;
mod path;

pub use condition::{Condition, Span};
pub use cut::Cut;
pub use fields::{FIELDS_PERIOD_SECONDS, FieldTree, Kinds};
pub use index::{Index, KeySpan};
pub use path::FieldPath;

//! What lets a reader find events without unpacking them all: which fields they have, which
//! chunks cannot match, and only those columns of the others that it needs.

mod condition;
mod cut;
mod fields;
mod index;
mod path;
mod stripe;

pub use condition::{Condition, Span};
pub use cut::Cut;
pub use fields::{FieldTree, Kinds};
pub use index::{Index, KeySpan};
pub use path::FieldPath;
pub use stripe::Stripe;

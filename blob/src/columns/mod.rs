//! The columns layout: each path's values lie together, so a reader unpacks only what it uses.
//!
//! A column has one value for each event that has its path. The first column is the events
//! themselves. In a column that is *spread*, a map stands for its shape, which says which
//! members it has in what order, and each member's value is in a column of its own. In any other,
//! maps are whole. Arrays always are. The bytes of the events come back exactly.
//!
//! ```text
//! write: shred -> dictionary -> encode (codes, spelling, numbers) -> blocks, directory
//! read:  directory -> blocks -> decode -> assemble
//! ```

mod assemble;
mod blocks;
mod codes;
mod decode;
mod dictionary;
mod directory;
mod encode;
mod excerpt;
mod merge;
mod numbers;
mod parse;
mod shred;
mod spelling;
mod summary;

pub(crate) use assemble::{Dialect, assemble};
pub(crate) use decode::{Column, Columns};
pub(crate) use encode::encode;
pub(crate) use excerpt::Reach;
pub(crate) use merge::{MERGED_BYTES_MAX, MergedColumn};
pub use summary::{Kind, Summary};

use crate::FormatError;

/// The column of the events themselves.
pub(crate) const ROOT: usize = 0;

/// Past this many, a map that needs another stays whole.
const COLUMNS_MAX: usize = 1024;

/// Maps nested deeper than this stay whole, which bounds every recursion here.
const SPREAD_DEPTH_MAX: usize = 8;

fn malformed(what: &str) -> FormatError {
    FormatError::invalid(format_args!("its columns are malformed: {what}"))
}

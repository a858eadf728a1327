//! The columns layout: each path's values lie together, so a reader unpacks only what it uses.
//!
//! A column has one value for each event that has its path. The first column is the events
//! themselves. Its *entries* are its dictionary of distinct values, and a *code* picks the entry
//! for each value. In a *spread* column, each map is replaced by its *shape*, which lists its
//! members in order, and each member's value goes to a child column. Other columns store maps
//! whole. Arrays are always whole. Decoding gives back the exact bytes of the events.
//!
//! ```text
//! write: shred -> dictionary -> encode (codes, spelling, numbers) -> pages, directory
//! read:  directory -> pages -> decode -> assemble or pick
//! ```

mod assemble;
mod codes;
mod decode;
mod dictionary;
mod directory;
mod encode;
mod excerpt;
mod numbers;
mod pages;
mod pick;
mod shred;
mod spelling;
mod summary;

pub(crate) use assemble::{Dialect, assemble};
pub(crate) use decode::{Column, Columns};
pub(crate) use encode::encode;
pub(crate) use excerpt::Reach;
pub(crate) use pick::pick;
pub use summary::{Kind, Summary};

use crate::FormatError;

/// The column of the events themselves.
pub(crate) const ROOT: usize = 0;

/// A map that would need more columns than this is stored whole.
const COLUMNS_MAX: usize = 1024;

/// Maps nested deeper than this stay whole, which bounds every recursion here.
const SPREAD_DEPTH_MAX: usize = 8;

fn malformed(what: &str) -> FormatError {
    FormatError::invalid(format_args!("its columns are malformed: {what}"))
}

//! The tables: `events`, one for each substream, and those read from files.
//!
//! `sources` lists the tables and their fields, and `schema` makes columns of the fields.
//! `provider` turns a query's `filters` into a `scan`, which reads the `ring`, the archive or a
//! substream's `results`. `rows` selects the events, `repeats` merges equal ones for a count, and
//! `batch` and `arrays` convert them to Arrow.

mod arrays;
mod batch;
mod filters;
mod json_rows;
mod listing;
pub mod mixed;
mod provider;
mod reference;
mod repeats;
mod results;
mod ring;
mod rows;
mod scan;
mod schema;
mod sources;

pub use arrays::FieldBuilder;
pub use batch::{BatchBuilder, Events};
pub use filters::Scope;
pub use json_rows::JsonRows;
pub use provider::EventTable;
pub use scan::{Batches, Scan};
pub use schema::{
    Column, Content, REPEATS, Schema, UTC, ValueType, path_named, search_column, type_name,
};
pub use sources::{EVENTS, Settings, Sources};

//! The consumers that epochring ships: graphs, alerts on them, sinks, and the pipeline's health.
//!
//! Definitions and progress are in the store, so any process can list or change them. One console
//! at a time holds the lease and does the work, with a task for each, through a [`Runner`].

pub mod alert;
mod board;
mod catalog;
pub mod cluster;
mod endpoint;
mod error;
pub mod graph;
pub mod health;
pub mod json;
mod runner;
pub mod sink;
mod source;
mod task;

pub use board::Scrape;
pub use catalog::{Added, Catalog, Entry, Kind, Listed};
pub use error::Error;
pub use runner::Runner;
pub use source::Source;

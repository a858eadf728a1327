//! The consumers that epochring ships, and the views of a running cluster.
//!
//! - A [`graph`] aggregates events into time series.
//! - An [`alert`] watches a graph, and notifies a webhook.
//! - A [`sink`] exports events, results or graphs to another system.
//! - [`health`] scores the pipeline for an autoscaler, and [`cluster`] collects each daemon's status.
//!
//! The first three are `jobs`. Their definitions and progress are in the store, so any process can
//! list or change them through a [`Catalog`]. One console at a time runs them, through a [`Runner`].

pub mod alert;
pub mod cluster;
mod error;
pub mod graph;
pub mod health;
mod jobs;
pub mod json;
pub mod sink;

pub use error::Error;
pub use jobs::catalog::{Added, Catalog, Entry, Kind, Listed};
pub use jobs::live_graphs::Scrape;
pub use jobs::runner::Runner;
pub use jobs::source::Source;

#[cfg(test)]
mod tests;

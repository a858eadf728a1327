//! The consumers that epochring ships, and the views of a running cluster.
//!
//! - A [`graph`] aggregates events into time series.
//! - An [`alert`] watches a graph, and notifies a webhook.
//! - A [`sink`] exports events, results or graphs to another system.
//! - [`health`] scores the pipeline for an autoscaler, and [`cluster`] collects each daemon's status.
//!
//! The first three are `jobs`. Their definitions and progress are in the store, so any process can
//! list or change them through a [`Catalog`]. One console at a time runs them, through a [`Runner`].
//! Imports run one way: `jobs`, `graph`, `alert`, `sink` and `runner` each use only earlier ones.

pub mod alert;
pub mod cluster;
pub mod graph;
pub mod health;
mod jobs;
pub mod json;
mod runner;
pub mod sink;

pub use graph::live::Scrape;
pub use jobs::{Added, Catalog, Entry, Error, Kind, Listed, Source};
pub use runner::Runner;

#[cfg(test)]
mod tests;

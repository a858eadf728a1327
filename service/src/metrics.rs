//! `/v1/status` and `/metrics`, both made from one snapshot so that they cannot disagree.

use std::collections::BTreeMap;
use std::fmt;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde::Serialize;

/// The route that gives a daemon's status as JSON.
pub const STATUS_PATH: &str = "/v1/status";

/// A daemon's state at one moment.
pub trait Status: Serialize + Send + 'static {
    /// Adds the numbers that Prometheus should scrape.
    fn report(&self, metrics: &mut Metrics);
}

/// The metrics of one scrape. Names get the prefix `epochring_`.
#[derive(Debug)]
pub struct Metrics(Registry);

impl Metrics {
    /// A number that only grows.
    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    /// A number that goes up and down.
    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)));
    }

    /// A gauge for each value of one label. The values must need no escaping.
    pub fn gauges<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl Iterator<Item = (&'a str, u64)>,
    ) {
        let family = Family::<[(String, String); 1], Gauge>::default();
        for (value, number) in values {
            let gauge = family.get_or_create(&[(label.to_owned(), value.to_owned())]);
            gauge.set(i64::try_from(number).unwrap_or(i64::MAX));
        }
        self.0.register(name, help, family);
    }

    /// A counter for each value of one label. The values must need no escaping.
    pub fn counters(&mut self, name: &str, help: &str, label: &str, values: &Tally) {
        let family = Family::<[(String, String); 1], Counter>::default();
        for (value, count) in &values.0 {
            family.get_or_create(&[(label.to_owned(), value.clone())]).inc_by(*count);
        }
        self.0.register(name, help, family);
    }
}

/// Counts by name, such as losses by their reason.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, serde::Deserialize)]
pub struct Tally(BTreeMap<String, u64>);

impl Tally {
    /// Adds to one name's count.
    pub fn add(&mut self, name: &str, count: u64) {
        match self.0.get_mut(name) {
            Some(total) => *total += count,
            None if count > 0 => _ = self.0.insert(name.to_owned(), count),
            None => {}
        }
    }

    /// Adds every count of another tally.
    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(name, count)| self.add(name, *count));
    }

    /// The sum over all names.
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }
}

/// Reads as `0`, or as `5 (2 bad_json, 3 truncated)`.
impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> = self.0.iter().map(|(name, count)| format!("{count} {name}")).collect();
        match parts.is_empty() {
            true => write!(f, "0"),
            false => write!(f, "{} ({})", self.total(), parts.join(", ")),
        }
    }
}

/// The routes that every daemon serves.
pub fn routes<S: Status>(snapshot: impl Fn() -> S + Clone + Send + Sync + 'static) -> Router {
    let for_metrics = snapshot.clone();
    Router::new()
        .route("/ping", get(async || "OK"))
        .route(STATUS_PATH, get(move || std::future::ready(Json(snapshot()))))
        .route("/metrics", get(move || std::future::ready(scrape(&for_metrics()))))
}

fn scrape(status: &impl Status) -> Response {
    const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let mut metrics = Metrics(Registry::with_prefix("epochring"));
    status.report(&mut metrics);
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &metrics.0) {
        Ok(()) => ([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

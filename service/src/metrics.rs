//! `/v1/status` and `/metrics`, both made from one snapshot so that they cannot disagree.

use std::collections::BTreeMap;
use std::fmt;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use serde::Serialize;

use crate::access::{Need, Role};
use crate::http::Routes;

/// The route that gives a daemon's status as JSON.
pub const STATUS_PATH: &str = "/v1/status";

/// A daemon's state at one moment.
pub trait Status: Serialize + Send + 'static {
    /// Adds the numbers that Prometheus should scrape.
    fn report(&self, metrics: &mut Metrics);
}

/// The metrics of one scrape. Names get the prefix `epochring_`.
#[derive(Debug, Default)]
pub struct Metrics(Vec<MetricFamily>);

/// Whether a number only grows, or goes up and down.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are Prometheus's words")]
pub enum Kind {
    Counter,
    Gauge,
}

impl Metrics {
    /// A number that only grows.
    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.family(Kind::Counter, name, help, [(Vec::new(), value as f64)]);
    }

    /// A number that goes up and down.
    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.level(name, help, value as f64);
    }

    /// A gauge that need not be whole.
    pub fn level(&mut self, name: &str, help: &str, value: f64) {
        self.family(Kind::Gauge, name, help, [(Vec::new(), value)]);
    }

    /// A gauge for each value of one label.
    pub fn gauges<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl Iterator<Item = (&'a str, u64)>,
    ) {
        let samples = values.map(|(value, number)| (vec![(label, value)], number as f64));
        self.family(Kind::Gauge, name, help, samples);
    }

    /// A counter for each value of one label.
    pub fn counters(&mut self, name: &str, help: &str, label: &str, values: &Tally) {
        let samples =
            values.0.iter().map(|(value, &count)| (vec![(label, &**value)], count as f64));
        self.family(Kind::Counter, name, help, samples);
    }

    /// Numbers with any labels, whose values may be any text. A counter's name gets `_total`.
    pub fn family<'a>(
        &mut self,
        kind: Kind,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Vec<(&'a str, &'a str)>, f64)>,
    ) {
        let samples = samples.into_iter().map(|(labels, value)| sample(kind, &labels, value));
        let (suffix, kind) = match kind {
            Kind::Counter => ("_total", MetricType::COUNTER),
            Kind::Gauge => ("", MetricType::GAUGE),
        };
        let mut family = MetricFamily::default();
        family.set_name(format!("epochring_{name}{suffix}"));
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(samples.collect());
        // The format has no way to write one without samples.
        self.0.extend((!family.get_metric().is_empty()).then_some(family));
    }
}

fn sample(kind: Kind, labels: &[(&str, &str)], value: f64) -> Metric {
    let pair = |&(name, text): &(&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(text.to_owned());
        pair
    };
    let mut metric = Metric::from_label(labels.iter().map(pair).collect());
    match kind {
        Kind::Counter => {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        }
        Kind::Gauge => {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
    }
    metric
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

    /// One name's count.
    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or_default()
    }

    /// Replaces one name's count.
    pub fn set(&mut self, name: &str, count: u64) {
        self.0.remove(name);
        self.add(name, count);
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

/// The routes that every daemon serves. `/ping` tells nothing, and is for load balancers.
pub fn routes<S: Status>(snapshot: impl Fn() -> S + Clone + Send + Sync + 'static) -> Routes {
    routes_for(Role::Read.into(), snapshot)
}

/// The same, for a daemon whose status others than readers go by.
pub fn routes_for<S: Status>(
    status_need: Need,
    snapshot: impl Fn() -> S + Clone + Send + Sync + 'static,
) -> Routes {
    let for_metrics = snapshot.clone();
    Routes::default()
        .get("/ping", Need::Nothing, async || "OK")
        .get(STATUS_PATH, status_need, move || std::future::ready(Json(snapshot())))
        .get("/metrics", Role::Read, move || std::future::ready(scrape(&for_metrics())))
}

fn scrape(status: &impl Status) -> Response {
    const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";
    let mut metrics = Metrics::default();
    status.report(&mut metrics);
    match prometheus::TextEncoder::new().encode_to_string(&metrics.0) {
        Ok(text) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

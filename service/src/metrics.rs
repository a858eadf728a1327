//! `/v1/status` and `/metrics`, both made from one snapshot so that they cannot disagree.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use epochring_protocol::status::{Books, Flow, STATUS_PATH, Tally};
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use serde::Serialize;

use crate::access::{Need, Role};
use crate::http::Routes;

/// The metrics of one scrape. Names get the prefix `epochring_`.
#[derive(Debug, Default)]
pub struct Metrics(Vec<MetricFamily>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
}

impl Metrics {
    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.family(Kind::Counter, name, help, [(Vec::new(), value as f64)]);
    }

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
        let samples = values.iter().map(|(value, count)| (vec![(label, value)], count as f64));
        self.family(Kind::Counter, name, help, samples);
    }

    /// A relocator's or an agent's books.
    pub fn books(&mut self, books: &Books) {
        self.counter("events_received", "Events that came", books.received);
        self.counter("events_stored", "Events committed to the store", books.stored);
        self.gauge("events_pending", "Events in memory or on the local disk", books.pending);
        self.counters("events_rejected", "Input that was no event", "reason", &books.rejected);
        self.counter("rejections_kept", "Rejections kept as events", books.rejected_kept);
        let lost = "Events that were lost, or for kernel_buffer_full, datagrams";
        self.counters("events_dropped", lost, "reason", &books.dropped);
        let datagrams = "Datagrams that the kernel dropped, each with any number of events";
        self.counter("datagrams_dropped", datagrams, books.dropped_datagrams);
        self.counters("events_retagged", "Tags replaced by a default", "reason", &books.retagged);
    }

    /// A relocator's or an agent's rates.
    pub fn flow(&mut self, flow: &Flow) {
        self.level("input_rate", "Events that come a second", flow.input);
        self.level("output_rate", "Events that are passed on a second", flow.output);
        self.level("queue_length", "Events that wait beyond the open second", flow.queued);
        self.level("busy_ratio", "Use of the busiest thread, or of all cores", flow.busy);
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

/// The routes that every daemon serves. `report` adds the numbers of a snapshot that Prometheus
/// should scrape. `/ping` tells nothing, and is for load balancers.
pub fn routes<S: Serialize + Send + 'static>(
    status_need: impl Into<Need>,
    snapshot: impl Fn() -> S + Clone + Send + Sync + 'static,
    report: fn(&S, &mut Metrics),
) -> Routes {
    let for_metrics = snapshot.clone();
    Routes::default()
        .get("/ping", Need::Nothing, async || "OK")
        .get(STATUS_PATH, status_need, move || std::future::ready(Json(snapshot())))
        .get("/metrics", Role::Read, move || std::future::ready(scrape(&for_metrics(), report)))
}

fn scrape<S>(status: &S, report: fn(&S, &mut Metrics)) -> Response {
    const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";
    let mut metrics = Metrics::default();
    report(status, &mut metrics);
    match prometheus::TextEncoder::new().encode_to_string(&metrics.0) {
        Ok(text) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

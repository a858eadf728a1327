//! The in-memory progress of each running graph, which alerts, sinks and Prometheus read.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use epochring_runtime::{clock, lock};
use epochring_service::metrics::{Kind, Metrics};

use super::arrivals::Arrivals;
use super::checkpoint::TopSeries;
use super::{Aggregate, Graph, GraphStatus, Series};
use crate::jobs::Entry;

pub(crate) type Values = Arc<Vec<(Series, f64)>>;

/// A graph publishes this only after the points that it describes are stored.
#[derive(Debug)]
pub(crate) struct GraphProgress {
    pub graph: Entry<Graph>,
    pub status: GraphStatus,
    /// The points before this second also have the events of any relocator that stalled briefly.
    pub settled_until: u64,
    pub step: u64,
    /// Every late step after the step `late_steps_since`.
    pub late_steps: VecDeque<Arc<LateStep>>,
    pub late_steps_since: u64,
    pub top_series: BTreeMap<Series, TopSeries>,
    pub arrivals: BTreeMap<Series, Arrivals>,
    /// Each series' aggregate over the last minute.
    pub values: Values,
}

/// A step that added late events to seconds that had already been published as complete.
#[derive(Debug)]
pub(crate) struct LateStep {
    pub step: u64,
    pub seconds: Vec<u64>,
    /// For each series, the earliest of those seconds that is recent enough for alerts to evaluate.
    pub earliest: BTreeMap<Series, u64>,
}

#[derive(Default)]
pub(crate) struct LiveGraphs(Mutex<BTreeMap<String, Arc<GraphProgress>>>);

impl LiveGraphs {
    pub fn publish(&self, progress: GraphProgress) {
        lock(&self.0).insert(progress.graph.name.clone(), Arc::new(progress));
    }

    pub fn get(&self, name: &str) -> Option<Arc<GraphProgress>> {
        lock(&self.0).get(name).cloned()
    }

    pub fn all(&self) -> Vec<Arc<GraphProgress>> {
        lock(&self.0).values().cloned().collect()
    }

    pub fn retain(&self, keeps_id: impl Fn(&str) -> bool) {
        lock(&self.0).retain(|_, progress| keeps_id(&progress.graph.id));
    }
}

/// A snapshot of the running graphs, for Prometheus.
#[derive(Debug, Clone, Default)]
pub struct Scrape {
    /// Whether this process holds the lease.
    pub runs_graphs: bool,
    pub(crate) graphs: Vec<Arc<GraphProgress>>,
}

impl Scrape {
    pub fn report(&self, metrics: &mut Metrics) {
        metrics.gauge("console_runs_graphs", "1 while it runs the graphs", self.runs_graphs.into());
        let names = Vec::from_iter(self.graphs.iter().map(|it| label_names(&it.graph.definition)));
        let (mut events, mut sums, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for (progress, names) in self.graphs.iter().zip(&names) {
            let GraphProgress { graph, top_series, values: recent, .. } = &**progress;
            let labels = |series| labels(&graph.name, names, series);
            for (series, TopSeries { events: count, sum, .. }) in top_series {
                events.push((labels(series), *count as f64));
                if matches!(graph.definition.agg, Aggregate::Sum | Aggregate::Mean) {
                    sums.push((labels(series), *sum));
                }
            }
            values.extend(recent.iter().map(|(series, it)| (labels(series), *it)));
        }
        metrics.family(Kind::Counter, "graph_events", "Events of a series", events);
        metrics.family(Kind::Counter, "graph_amount", "Sum of their values", sums);
        metrics.family(Kind::Gauge, "graph_value", "Its aggregate over the last minute", values);

        let each = |number: fn(&GraphStatus) -> u64| {
            let graphs = self.graphs.iter();
            graphs.map(move |it| (vec![("graph", &*it.graph.name)], number(&it.status) as f64))
        };
        let lag = each(|status| clock::second().saturating_sub(status.complete_until));
        metrics.family(Kind::Gauge, "graph_lag_seconds", "Age of its newest point", lag);
        for (name, help, samples) in [
            ("graph_skipped", "Events whose value was no number", each(|it| it.skipped)),
            ("graph_errors", "Events on which its program failed", each(|it| it.errors)),
            ("graph_gaps", "Parts that could not be read", each(|it| it.gaps)),
        ] {
            metrics.family(Kind::Counter, name, help, samples);
        }
    }
}

fn labels<'a>(graph: &'a str, names: &'a [String], series: &'a Series) -> Vec<(&'a str, &'a str)> {
    let mut labels = vec![("graph", graph)];
    match series {
        Series::Named(values) => labels.extend(names.iter().zip(values).map(|(a, b)| (&**a, &**b))),
        Series::Other => labels.push(("other", "true")),
    }
    labels
}

/// The Prometheus label for each path. The prefix avoids `job`, `le` and other reserved names.
fn label_names(graph: &Graph) -> Vec<String> {
    let mut names = Vec::<String>::new();
    for path in &graph.by {
        let words = path.split(|letter: char| !letter.is_ascii_alphanumeric());
        let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
        let mut name = format!("by_{}", words.join("_").to_ascii_lowercase());
        while names.contains(&name) {
            name.push('_');
        }
        names.push(name);
    }
    names
}

//! A graph aggregates events into time series, in the manner of map-reduce.
//!
//! Its `program` is a substream that the companions run, which reduces each chunk to a summary. The
//! `merger` adds the summaries to the stored `points`, through a `checkpoint` and the `writer`. A
//! `query` reads the points back. A *slot* is a span of time, a *point* holds all series of one
//! slot, and a *step* is one write of the checkpoint and of the points that it changes.

pub(crate) mod arrivals;
mod checkpoint;
pub(crate) mod live;
mod merger;
mod point;
pub(crate) mod points;
mod program;
mod query;
mod writer;

use std::fmt;
use std::str::FromStr;

use epochring_blob::FormatError;
use epochring_blob::query::Query;
use epochring_runtime::task::block_in_place;
use epochring_substreams::{Registry, RegistryError, Totals};
use serde::{Deserialize, Serialize};

pub use self::checkpoint::GraphStatus;
pub(crate) use self::checkpoint::SERIES_IDLE_SECONDS_MAX;
pub(crate) use self::point::{Point, Ranking};
pub use self::point::{Series, show_value};
pub use self::program::{check_condition, split_paths};
pub use self::query::{Accuracy, Chart, Line};
use crate::jobs::{Added, Catalog, Entry, Error, Kind, Source, require};

/// How a graph reduces the events of one series in one slot of time to a number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Aggregate {
    #[default]
    Count,
    Sum,
    Min,
    Max,
    Mean,
    P50,
    P95,
    P99,
}

impl Aggregate {
    /// Whether it grows with the length of a slot, as a count and a sum do.
    pub(crate) fn is_total(self) -> bool {
        matches!(self, Self::Count | Self::Sum)
    }

    /// With no events, a count and a sum are zero, and the other aggregates have no value.
    pub(crate) fn of(self, totals: &Totals) -> Option<f64> {
        match self {
            Self::Count => Some(totals.count as f64),
            Self::Sum => Some(totals.sum),
            _ if totals.count == 0 => None,
            Self::Min => Some(totals.min),
            Self::Max => Some(totals.max),
            Self::Mean => Some(totals.sum / totals.count as f64),
            Self::P50 => totals.percentile(50),
            Self::P95 => totals.percentile(95),
            Self::P99 => totals.percentile(99),
        }
    }
}

impl fmt::Display for Aggregate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl FromStr for Aggregate {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = serde_json::from_value(name.into()).ok();
        found.ok_or("it is count, sum, min, max, mean, p50, p95 or p99")
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Graph {
    pub source: Source,
    /// A search query that filters the source.
    #[serde(skip_serializing_if = "Query::matches_everything")]
    pub search: Query,
    /// A jq condition that filters the source.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The path of the number to aggregate.
    pub value: Option<String>,
    /// The paths whose values name a series.
    pub by: Vec<String>,
    pub agg: Aggregate,
    /// The most series to show. The largest are kept, and the rest are merged as [`Series::Other`].
    pub series_max: u16,
}

impl Graph {
    /// The cap on series that a graph has unless it asks for another.
    pub const SERIES_USUAL: u16 = 100;
    const SERIES_MAX: u16 = 1000;

    fn substream_of(name: &str) -> String {
        format!("{}{name}", Registry::GRAPH_PREFIX)
    }
}

impl Default for Graph {
    fn default() -> Self {
        let (source, search, condition, value, by, agg) = Default::default();
        Self { source, search, condition, value, by, agg, series_max: Self::SERIES_USUAL }
    }
}

/// Reads as `p95 of ms by path, on type=request where .status == 200`.
impl fmt::Display for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.agg.fmt(f)?;
        self.value.iter().try_for_each(|value| write!(f, " of {value}"))?;
        if !self.by.is_empty() {
            write!(f, " by {}", self.by.join(", "))?;
        }
        write!(f, ", on {}", self.source)?;
        if !self.search.matches_everything() {
            write!(f, " matching {}", self.search)?;
        }
        self.condition.iter().try_for_each(|condition| write!(f, " where {condition}"))
    }
}

impl Kind for Graph {
    const WORD: &'static str = epochring_blob::registry::GRAPH;
    type Status = GraphStatus;

    fn status(progress: &[u8]) -> Result<GraphStatus, FormatError> {
        let checkpoint::Checkpoint { fenced, status, .. } = points::unpack(progress)?;
        Ok(GraphStatus { fenced, ..status })
    }
}

impl Catalog {
    /// Starts a graph on what was committed from the second `from` on, or else from now on. If it
    /// replaces a graph that measures the same, the points are kept, unless `again` is set.
    pub async fn add_graph(
        &self,
        name: &str,
        graph: Graph,
        from: Option<u64>,
        again: bool,
    ) -> Result<Added, Error> {
        let cap = format!("a graph has 1 to {} series", Graph::SERIES_MAX);
        require((1..=Graph::SERIES_MAX).contains(&graph.series_max), cap)?;
        let definition = block_in_place(|| graph.checked_substream_definition())?;
        let before = self.check_name::<Graph>(name).await?;
        let mut registry = Registry::read(&*self.store).await?;
        graph.source.check(&registry)?;
        let (substream, on_events) = (Graph::substream_of(name), graph.source.substream.is_none());
        let has_substream =
            registry.history(&substream).is_ok_and(|it| it.latest().definition == definition);
        let measures_alike = |before: &&Entry<Graph>| {
            let its = &before.definition;
            its.source == graph.source
                && block_in_place(|| its.substream_definition()) == definition
        };
        let may_keep = !again && has_substream == on_events;
        if let Some(kept) = before.as_ref().filter(|_| may_keep).filter(measures_alike) {
            if from.is_none_or(|from| from >= kept.from) {
                if kept.definition == graph {
                    return Ok(Added::Unchanged);
                }
                self.define(&Entry { definition: graph, ..kept.clone() }).await?;
                return Ok(Added::Replaced);
            }
            // To start earlier, the graph is rebuilt, which loses nothing unless events expired.
            let lost = format!(
                "starting {name} afresh would erase the points whose events have expired; say \
                 --again if that is wanted, or leave out --from"
            );
            require(self.store.watermark().await?.chunks <= kept.from, lost)?;
        }
        if !has_substream {
            // Without its earlier versions, the substream's new one applies to past events too.
            self.remove_substream(&mut registry, name).await?;
        }
        if on_events {
            registry.add(&*self.store, &substream, definition).await?;
        }
        self.define(&Entry::new(name, graph, from, self.store.now().await?)).await?;
        Ok(if before.is_some() { Added::Replaced } else { Added::New })
    }

    pub(crate) async fn undefine_graph(&self, name: &str) -> Result<(), Error> {
        self.remove_substream(&mut Registry::read(&*self.store).await?, name).await?;
        self.undefine::<Graph>(name).await
    }

    async fn remove_substream(&self, registry: &mut Registry, name: &str) -> Result<(), Error> {
        match registry.remove(&*self.store, &Graph::substream_of(name)).await {
            Ok(()) | Err(RegistryError::Unknown(_)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

//! A sink exports data to another system, at least once, from a cursor of its own.
//!
//! `graphite` sends the points of graphs. For Elasticsearch and webhooks, `items` reads events or
//! results, and `delivery` posts them to a `destination` and retries those that fail.

mod delivery;
mod destination;
mod elasticsearch;
mod graphite;
mod items;
mod lookahead;
mod poison;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt;

use epochring_blob::FormatError;
use epochring_consumer_lib::Cursor;
use epochring_protocol::time;
use epochring_substreams::Registry;
use serde::{Deserialize, Serialize};

use self::destination::Webhook;
use self::elasticsearch::Bulk;
use crate::graph::live::LiveGraphs;
use crate::graph::{Graph, points};
use crate::jobs::{
    Added, Catalog, Endpoint, Entry, Error, Kind, Source, Task, Work, catalog, endpoint,
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Sink {
    /// The totals of graphs, to Carbon's plaintext port.
    Graphite(Graphite),
    /// Items as documents, through the bulk API.
    Elasticsearch {
        /// The URL of the Elasticsearch cluster, with any user and password.
        url: String,
        index: String,
        source: Source,
    },
    /// Items in batches of JSON.
    Webhook { url: String, source: Source },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Graphite {
    /// `HOST:PORT`, or `tls://HOST:PORT`
    pub address: String,
    /// The length of a slot, which should be that of Carbon's finest archive.
    pub every_seconds: u64,
    /// The first nodes of every path.
    pub prefix: String,
    /// The graphs that it sends, or none for all.
    pub graphs: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SinkStatus {
    /// Everything before this second is delivered, except late events. Zero until it has begun.
    pub sent_until: u64,
    /// Items or lines that the receiver accepted.
    pub sent: u64,
    /// Items that the sink has given up on.
    pub rejected: u64,
    /// Parts of its source that could not be read.
    pub gaps: u64,
    /// The last of those rejections or gaps.
    pub last_problem: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Progress {
    status: SinkStatus,
    /// For a sink of events or results.
    cursor: Option<Cursor>,
    /// For Graphite, by the id of each graph.
    #[serde(rename = "places")]
    positions: BTreeMap<String, graphite::Position>,
}

impl Sink {
    pub(crate) fn source(&self) -> Option<&Source> {
        match self {
            Self::Graphite(_) => None,
            Self::Elasticsearch { source, .. } | Self::Webhook { source, .. } => Some(source),
        }
    }

    /// The length of its slots, if it sends graphs. A sink can continue from the position of
    /// another with the same answer, since a cursor holds for any source.
    fn slot_seconds(&self) -> Option<u64> {
        if let Self::Graphite(settings) = self { Some(settings.every_seconds) } else { None }
    }
}

impl fmt::Display for Sink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Graphite(Graphite { address, every_seconds, graphs, .. }) => {
                let graphs =
                    if graphs.is_empty() { "all graphs".into() } else { graphs.join(", ") };
                let every = time::show_length(*every_seconds);
                write!(f, "{graphs} to Graphite at {address}, every {every}")
            }
            Self::Elasticsearch { url, index, source } => {
                write!(f, "{source} to the index {index} at {}", endpoint::redacted(url))
            }
            Self::Webhook { url, source } => write!(f, "{source} to {}", endpoint::redacted(url)),
        }
    }
}

impl Kind for Sink {
    const WORD: &'static str = "sink";
    type Status = SinkStatus;

    fn status(progress: &[u8]) -> Result<SinkStatus, FormatError> {
        catalog::from_json(progress).map(|progress: Progress| progress.status)
    }

    fn url_mut(&mut self) -> Option<&mut String> {
        match self {
            Self::Graphite(_) => None,
            Self::Elasticsearch { url, .. } | Self::Webhook { url, .. } => Some(url),
        }
    }
}

impl Work<LiveGraphs> for Sink {
    async fn run(task: &mut Task<Self>, graphs: &LiveGraphs) -> Result<Infallible, Error> {
        match task.entry.definition.clone() {
            Self::Graphite(settings) => graphite::run(task, graphs, &settings).await,
            Self::Elasticsearch { url, index, source } => {
                items::run(task, &source, Bulk::new(&url, index)?).await
            }
            Self::Webhook { url, source } => {
                let (endpoint, sink) = (Endpoint::new(&url)?, task.entry.name.clone());
                items::run(task, &source, Webhook { endpoint, sink }).await
            }
        }
    }
}

impl Catalog {
    /// Starts a sink from the second `from`, or else from now. If it replaces a sink, it continues
    /// from that one's position, and so neither repeats nor skips, unless `again` is set.
    pub async fn add_sink(
        &self,
        name: &str,
        sink: Sink,
        from: Option<u64>,
        again: bool,
    ) -> Result<Added, Error> {
        self.check_sink(&sink).await?;
        let before = self.check_name::<Sink>(name).await?;
        let continues = |it: &&Entry<Sink>| it.definition.slot_seconds() == sink.slot_seconds();
        let kept = before.as_ref().filter(continues).filter(|_| !again);
        if let Some(kept) = kept.filter(|kept| from.is_some_and(|from| from < kept.from)) {
            return Err(Error::Invalid(format!(
                "{name} began at {}; an earlier --from would send everything since then a second time; add --again if you want that",
                time::show(kept.from)
            )));
        }
        // A sink with another slot length cannot reuse the positions, but starts at the same time.
        let from = match &before {
            Some(before) if from.is_none() && !again && kept.is_none() => {
                Some(self.show::<Sink>(name).await?.status.sent_until.max(before.from))
            }
            _ => from,
        };
        let entry = match kept {
            Some(kept) if self.is_same(kept, &sink).await? => return Ok(Added::Unchanged),
            Some(kept) => Entry { definition: sink, ..kept.clone() },
            None => Entry::new(name, sink, from, self.store.now().await?),
        };
        self.define(&entry).await?;
        Ok(if before.is_some() { Added::Replaced } else { Added::New })
    }

    async fn check_sink(&self, sink: &Sink) -> Result<(), Error> {
        match sink {
            Sink::Graphite(settings) => {
                graphite::check(settings)?;
                points::check_every(settings.every_seconds)?;
                for name in &settings.graphs {
                    self.entry::<Graph>(name).await?;
                }
            }
            Sink::Elasticsearch { url, index, .. } => {
                endpoint::parse(url)?;
                elasticsearch::check_index(index)?;
            }
            Sink::Webhook { url, .. } => _ = endpoint::parse(url)?,
        }
        let registry = Registry::read(&*self.store).await?;
        sink.source().map_or(Ok(()), |source| source.check(&registry))
    }

    pub async fn remove_sink(&self, name: &str) -> Result<(), Error> {
        self.undefine::<Sink>(name).await
    }

    /// Fails if a graph or a sink reads this substream, and so would be stuck without it.
    pub async fn check_unread(&self, substream: &str) -> Result<(), Error> {
        let reads = |source: &Source| source.substream.as_deref() == Some(substream);
        let graphs = self.list::<Graph>().await?.into_iter().map(|it| it.entry);
        let graphs = graphs.filter(|it| reads(&it.definition.source)).map(|it| ("graph", it.name));
        let sinks = self.list::<Sink>().await?.into_iter().map(|it| it.entry);
        let sinks = sinks.filter(|it| it.definition.source().is_some_and(reads));
        graphs.chain(sinks.map(|it| ("sink", it.name))).next().map_or(Ok(()), |(kind, name)| {
            Err(Error::Invalid(format!("the {kind} {name} reads {substream}; remove it first")))
        })
    }
}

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
mod webhook;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt;

use epochring_blob::FormatError;
use epochring_consumer_lib::Cursor;
use epochring_protocol::time;
use epochring_substreams::Registry;
use serde::{Deserialize, Serialize};

use self::elasticsearch::Bulk;
use self::webhook::Webhook;
use crate::graph::{Graph, points};
use crate::jobs::task::{Task, Work};
use crate::jobs::{catalog, endpoint};
use crate::{Added, Catalog, Entry, Error, Kind, Source};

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
    /// All before this second has been delivered, but for late events. Zero until it has begun.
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

    /// Whether this one can go on from where the other is.
    fn continues(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Graphite(ours), Self::Graphite(its)) => ours.every_seconds == its.every_seconds,
            (Self::Graphite(_), _) | (_, Self::Graphite(_)) => false,
            // A cursor holds for any source.
            _ => true,
        }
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

impl Work for Sink {
    async fn run(task: &mut Task<Self>) -> Result<Infallible, Error> {
        match task.entry.definition.clone() {
            Self::Graphite(settings) => graphite::run(task, &settings).await,
            Self::Elasticsearch { url, index, source } => {
                items::run(task, &source, Bulk::new(&url, index)?).await
            }
            Self::Webhook { url, source } => {
                let webhook = Webhook::new(&url, &task.entry.name)?;
                items::run(task, &source, webhook).await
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
        let before = self.check_new_name::<Sink>(name).await?;
        let kept = before.as_ref().filter(|it| !again && sink.continues(&it.definition));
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
            Some(kept) if self.has_definition(kept, &sink).await? => return Ok(Added::Unchanged),
            Some(kept) => Entry { definition: sink, ..kept.clone() },
            None => Entry::new(name, sink, from, self.store.now().await?),
        };
        self.define(&entry, before.as_ref()).await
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
}

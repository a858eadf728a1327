//! What a graph, a sink, a search or a command reads.

use std::fmt;

use epochring_blob::TagFilter;
use epochring_consumer_lib::{Client, Selection};
use epochring_substreams::Registry;
use serde::{Deserialize, Serialize};

use super::Error;

/// Events, or a substream's results, with some tags. An empty list accepts any.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Source {
    pub substream: Option<String>,
    pub types: Vec<String>,
    pub subtypes: Vec<String>,
    pub dcs: Vec<String>,
}

impl Source {
    pub fn new(substream: Option<String>, TagFilter { dcs, types, subtypes }: TagFilter) -> Self {
        Self { substream, types, subtypes, dcs }
    }

    pub fn filter(&self) -> TagFilter {
        let Self { types, subtypes, dcs, .. } = self.clone();
        TagFilter { dcs, types, subtypes }
    }

    pub fn select(&self, client: &Client) -> Selection {
        let all = self.substream.as_ref().map_or(client.events(), |name| client.substream(name));
        let all = self.types.iter().fold(all, |all, kind| all.event_type(kind));
        let all = self.subtypes.iter().fold(all, |all, subtype| all.subtype(subtype));
        self.dcs.iter().fold(all, |all, dc| all.dc(dc))
    }

    pub(crate) fn check(&self, registry: &Registry) -> Result<(), Error> {
        Ok(self.substream.iter().try_for_each(|name| registry.history(name).map(drop))?)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.substream, self.filter() == TagFilter::default()) {
            (Some(name), true) => write!(f, "substream {name}"),
            (Some(name), false) => write!(f, "substream {name}, {}", self.filter()),
            (None, true) => f.write_str("all events"),
            (None, false) => self.filter().fmt(f),
        }
    }
}

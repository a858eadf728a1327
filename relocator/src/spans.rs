//! Which events of a group or a chunk came in which agent's batch.

use std::ops::Range;

use epochring_protocol::events::Origin;
use serde::{Deserialize, Serialize};

use crate::collector::Group;

/// A run of events from one batch.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(from = "Fields", into = "Fields")]
pub(crate) struct Span {
    pub origin: Origin,
    /// The events of the whole batch.
    pub batch_events: u32,
    pub start: u32,
    pub end: u32,
}

/// A seal may have a span for each agent and type, so its file leaves out their fields' names.
type Fields = (u64, u64, bool, u32, u32, u32);

impl From<Fields> for Span {
    fn from((id, first_sent, is_contested, batch_events, start, end): Fields) -> Self {
        Self { origin: Origin { id, first_sent, is_contested }, batch_events, start, end }
    }
}

impl From<Span> for Fields {
    fn from(Span { origin, batch_events, start, end }: Span) -> Self {
        (origin.id, origin.first_sent, origin.is_contested, batch_events, start, end)
    }
}

impl Span {
    pub fn events(&self) -> u32 {
        self.end - self.start
    }

    /// The same events, once so many others are before them.
    pub fn after(self, events: u32) -> Self {
        Self { start: self.start + events, end: self.end + events, ..self }
    }

    /// Those of its events that are in a range, counted from the start of that.
    pub fn within(self, range: &Range<u32>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        (start < end).then(|| Self { start: start - range.start, end: end - range.start, ..self })
    }
}

/// Notes where the groups of one request came from, if it was an agent's.
pub(crate) fn mark(groups: &mut [Group], origin: Option<Origin>) {
    let Some(origin) = origin else { return };
    let batch_events = groups.iter().map(|group| group.count).sum();
    for group in groups {
        group.spans = vec![Span { origin, batch_events, start: 0, end: group.count }];
    }
}

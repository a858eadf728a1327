//! Records which events of a group or a chunk came from which agent's batch, so that a batch that
//! reached two relocators can be stored once.

use std::ops::Range;

use epochring_protocol::events::Origin;
use serde::{Deserialize, Serialize};

/// A run of events from one batch.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(from = "Fields", into = "Fields")]
pub(crate) struct Span {
    pub origin: Origin,
    /// The number of events in the whole batch.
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

    /// The span after this many events are inserted before it.
    pub fn after(self, events: u32) -> Self {
        Self { start: self.start + events, end: self.end + events, ..self }
    }

    /// The part of the span that is inside `range`, counted from the start of `range`.
    pub fn within(self, range: &Range<u32>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        (start < end).then(|| Self { start: start - range.start, end: end - range.start, ..self })
    }
}

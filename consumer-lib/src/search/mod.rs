//! Searches what is stored: for the hits themselves, their number, or a field's values among them.
//!
//! `walk` goes through a range and has the query run on each part of it. `hits`, `counts` and `context`
//! make the answers.

mod context;
mod counts;
mod hits;
mod walk;

use std::ops::{Range, RangeBounds};
use std::time::Duration;

pub use self::context::{Context, SOURCE_FIELDS};
pub use self::counts::{Counts, Histogram, Top};
pub use self::hits::{Hit, HitId, Hits};
use crate::client::epochs_of;
use crate::{Query, Selection};

const TIMEOUT_USUAL: Duration = Duration::from_secs(600);

/// A search that has not begun. See [`Selection::search`]. Dropping it, or a call of it, stops the
/// work on the nodes too.
#[derive(Debug, Clone)]
#[must_use]
pub struct Search {
    /// It has no query of its own.
    selection: Selection,
    query: Query,
    epochs: Range<u64>,
    limit: u64,
    start: Option<HitId>,
    is_oldest_first: bool,
    timeout: Duration,
}

impl Selection {
    /// Searches the epochs of a range for what is [`matching`](Self::matching) the selection's query.
    /// `..` searches all that is stored.
    ///
    /// ```no_run
    /// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
    /// let events = epochring_consumer_lib::Client::from_env()?.events();
    /// let mut hits = events.matching("timeout status>=500".parse()?).search(..).limit(20).hits();
    /// while let Some(hit) = hits.next().await {
    ///     println!("{}", hit?.json());
    /// }
    /// # Ok(()) }
    /// ```
    pub fn search(&self, epochs: impl RangeBounds<u64>) -> Search {
        let mut selection = Self { is_keys_only: false, ..self.clone() };
        Search {
            query: std::mem::take(&mut selection.query),
            selection,
            epochs: epochs_of(epochs),
            limit: u64::MAX,
            start: None,
            is_oldest_first: false,
            timeout: TIMEOUT_USUAL,
        }
    }
}

impl Search {
    /// Ends the [`hits`](Self::hits) after so many.
    pub fn limit(self, limit: u64) -> Self {
        Self { limit, ..self }
    }

    /// Leaves out a hit and all that are newer, so that a search goes on where another ended.
    pub fn before(self, hit: HitId) -> Self {
        let epochs = self.epochs.start..self.epochs.end.min(hit.epoch() + 1);
        Self { epochs, start: Some(hit), is_oldest_first: false, ..self }
    }

    /// The same in the other direction, with the oldest hit first.
    fn after(self, hit: HitId) -> Self {
        let epochs = self.epochs.start.max(hit.epoch())..self.epochs.end;
        Self { epochs, start: Some(hit), is_oldest_first: true, ..self }
    }

    /// Fails the search once it has taken this long, ten minutes unless set. The time that the caller
    /// takes between two hits does not count.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

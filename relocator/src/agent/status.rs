//! What an agent says of itself.

use std::path::PathBuf;

use epochring_service::metrics::{Metrics, Status, Tally};
use serde::{Deserialize, Serialize};

use crate::{Books, Flow};

/// The answer of an agent's `/v1/status`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct AgentStatus {
    /// Where every event is. One is stored once a relocator has acknowledged it.
    pub books: Books,
    /// Pending events that a relocator has taken, and has yet to store.
    pub handed_over: u64,
    /// Its rates and its backlog.
    pub flow: Flow,
    /// The size of the batches on disk.
    pub buffer_bytes: u64,
    /// The relocators that it shares its load among now.
    pub relocators: Vec<String>,
    /// The events that each relocator has acknowledged.
    pub forwarded: Tally,
    /// Events that were sent again because they rotted on a relocator, which may have stored some.
    pub maybe_doubled: u64,
    /// Times that a file was truncated or vanished, so that lines may never have been read.
    pub possible_gaps: u64,
    /// The files that it follows.
    pub files: Vec<FileStatus>,
    /// Why its batches are not being taken, if they are not.
    pub error: Option<String>,
}

/// A file that an agent follows.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileStatus {
    /// The name that it was last found under.
    pub path: PathBuf,
    /// The bytes that have been read.
    pub offset: u64,
    /// Its size.
    pub bytes: u64,
}

impl AgentStatus {
    /// As its flow counts them: what a relocator has taken is in that one's queue, and not in both.
    pub(super) fn books_of_flow(&self) -> Books {
        let Books { stored, pending, .. } = self.books;
        let (stored, pending) = (stored + self.handed_over, pending - self.handed_over);
        Books { stored, pending, ..self.books.clone() }
    }
}

impl Status for AgentStatus {
    fn report(&self, metrics: &mut Metrics) {
        self.books.report(metrics);
        self.flow.report(metrics);
        let unread = self.files.iter().map(|file| file.bytes.saturating_sub(file.offset)).sum();
        metrics.gauge("buffer_bytes", "Size of the batches on disk", self.buffer_bytes);
        metrics.gauge("relocators", "Relocators in use", self.relocators.len() as u64);
        metrics.gauge("files", "Files that are followed", self.files.len() as u64);
        metrics.gauge("unread_bytes", "What those files hold beyond what was read", unread);
        metrics.counter(
            "events_maybe_doubled",
            "Events sent again after damage on a relocator's disk",
            self.maybe_doubled,
        );
        metrics.counter(
            "possible_gaps",
            "Files that were truncated or vanished",
            self.possible_gaps,
        );
    }
}

//! The agent's flow report and metrics.

use epochring_protocol::status::{AgentStatus, Books};
use epochring_service::metrics::Metrics;

/// The counts for the flow report. Events that a relocator has accepted count as stored here, since
/// they are already pending in its own report.
pub(super) fn books_of_flow(status: &AgentStatus) -> Books {
    let Books { stored, pending, .. } = status.books;
    let (stored, pending) = (stored + status.handed_over, pending - status.handed_over);
    Books { stored, pending, ..status.books.clone() }
}

pub(super) fn report(status: &AgentStatus, metrics: &mut Metrics) {
    metrics.books(&status.books);
    metrics.flow(&status.flow);
    let unread = status.files.iter().map(|file| file.bytes.saturating_sub(file.offset)).sum();
    metrics.gauge("buffer_bytes", "Size of the batches on disk", status.buffer_bytes);
    metrics.gauge("relocators", "Relocators in use", status.relocators.len() as u64);
    metrics.gauge("files", "Files that are followed", status.files.len() as u64);
    metrics.gauge("unread_bytes", "What those files hold beyond what was read", unread);
    metrics.counter(
        "events_maybe_doubled",
        "Events sent again after damage on a relocator's disk",
        status.maybe_doubled,
    );
    metrics.counter("possible_gaps", "Files that were truncated or vanished", status.possible_gaps);
}

//! The companion's Prometheus metrics.

use epochring_protocol::status::{CompanionStatus, SubstreamStats, Tally};
use epochring_service::metrics::{Kind, Metrics};

pub(crate) fn report(status: &CompanionStatus, metrics: &mut Metrics) {
    for (name, help, count) in [
        ("companion_chunks_announced", "Chunks that it was given", status.chunks_announced),
        ("companion_chunks_read", "Chunks read from the node", status.chunks_read),
        ("companion_chunks_decoded", "Chunks decoded by a worker", status.chunks_decoded),
        ("companion_chunks_failed", "Chunks that could not be run", status.chunks_failed),
        ("companion_chunks_past", "Chunks run for a backfill or a run", status.chunks_past),
        ("companion_objects_swept", "Expired objects deleted", status.objects_swept),
        ("companion_results_stored", "Results stored", status.results_stored),
        ("companion_results_unstored", "Results that were not stored", status.results_unstored),
    ] {
        metrics.counter(name, help, count);
    }
    metrics.gauge("companion_chunks_waiting", "Chunks in the queues", status.chunks_waiting);
    metrics.gauge("companion_shares", "Its shares of 32, in follow mode", status.shares);
    let mut each = |name, help, count: fn(&SubstreamStats) -> u64| {
        let mut tally = Tally::default();
        status.substreams.iter().for_each(|(substream, stats)| tally.add(substream, count(stats)));
        metrics.counters(name, help, "substream", &tally);
    };
    each("substream_chunks", "Chunks finished", |stats| stats.total.chunks);
    each("substream_events", "Events read", |stats| stats.total.events);
    each("substream_values", "Values given", |stats| stats.total.values);
    each("substream_errors", "Errors given", |stats| stats.total.errors);
    each("substream_bytes_in", "Bytes of events read", |stats| stats.total.bytes_in);
    each("substream_bytes_out", "Bytes of JSON given", |stats| stats.total.bytes_out);
    each("substream_shed", "Chunks shed", |stats| stats.shed.total());
    let cpu = status.substreams.iter().map(|(substream, stats)| {
        (vec![("substream", &**substream)], stats.total.cpu_micros as f64 / 1e6)
    });
    metrics.family(Kind::Counter, "substream_cpu_seconds", "Processor time", cpu);
    let mut each = |name, help, level: fn(&SubstreamStats) -> u64| {
        let levels =
            status.substreams.iter().map(|(substream, stats)| (&**substream, level(stats)));
        metrics.gauges(name, help, "substream", levels);
    };
    each("substream_waiting", "Chunks in its own queue", |stats| stats.waiting);
    each("substream_results_missing", "Results yet to be filled in", |stats| stats.missing);
    each("substream_paused", "Whether it is paused", |stats| stats.paused);
}

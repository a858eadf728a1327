//! A substream's results as a table. No node knows their fields, and they are small, so they are
//! read twice: for the fields and for the rows. A missing result is computed here.

use std::sync::Arc;

use epochring_blob::search::FieldTree;
use epochring_blob::{FormatError, Table};
use epochring_consumer_lib::{self as consumer, Batch};
use futures_util::{StreamExt, stream};

use super::batch::Tagged;
use super::scan::Queues;
use super::{BatchBuilder, Batches, Events, JsonRows, Scan, Scope, Sources};
use crate::error::Error;

fn open(sources: &Sources, name: &str, scope: &Scope) -> consumer::Batches {
    let types = scope.types.iter().flatten();
    let selection = types.fold(sources.client.substream(name), |it, kind| it.event_type(kind));
    selection.range(scope.epochs.clone())
}

pub(super) async fn fields(
    sources: &Sources,
    name: &str,
    scope: &Scope,
) -> Result<FieldTree, Error> {
    let (mut results, mut fields, mut json) =
        (open(sources, name, scope), FieldTree::default(), JsonRows::default());
    while let Some(batch) = results.next().await {
        // Unreadable results are reported by the scan, if the query turns out to need them.
        match batch {
            Ok(batch) => {
                _ = json.of_lines(batch.json_lines()).and_then(|rows| fields.add_rows(&rows))
            }
            Err(consumer::Error::Gap(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(fields)
}

pub(super) fn batches(scan: Arc<Scan>, name: String, queues: Arc<Queues>) -> Batches {
    let state = (scan.builder(), JsonRows::default(), scan, name, queues);
    stream::try_unfold(state, async |mut state| {
        let (builder, json, scan, name, queues) = &mut state;
        while !builder.is_full() {
            let mut results = queues.results.lock().await;
            let opened =
                results.get_or_insert_with(|| open(&scan.table.sources, name, &scan.scope));
            let Some(batch) = opened.next().await else { break };
            drop(results);
            let added = match batch {
                Ok(batch) => add(scan, name, &batch, json, builder),
                Err(consumer::Error::Gap(gap)) if gap.is_expired() => {
                    scan.table.run.note_expiry();
                    Ok(())
                }
                Err(error) => Err(error.into()),
            };
            scan.table.run.skip_gap(added)?;
        }
        let batch = (!builder.is_empty()).then(|| builder.finish()).transpose()?;
        Ok(batch.map(|batch| (batch, state)))
    })
    .boxed()
}

fn add(
    scan: &Scan,
    name: &str,
    batch: &Batch,
    json: &mut JsonRows,
    builder: &mut BatchBuilder,
) -> Result<(), Error> {
    let mut keys = vec![batch.chunk_key()];
    scan.keep_wanted(&mut keys, |key| Tagged::Key(key))?;
    let Some(&key) = keys.first() else { return Ok(()) };
    let damaged =
        |error: FormatError| Error::damaged(key, format!("the result of {name}: {error}"));
    let (count, json_lines, run) = (batch.len(), batch.json_lines(), &scan.table.run);
    let table = scan.reads_fields().then(|| Table::of_rows(&json.of_lines(json_lines)?));
    let table = table.transpose().map_err(damaged)?;
    run.count(|stats| {
        stats.chunks_read += 1;
        stats.events_read += count as u64;
    });
    if batch.errors() > 0 {
        run.note(format!("the program of {name} failed on some events, which have no rows"));
    }
    builder.add(Events { key, count, table, json_lines }, &scan.conditions)
}

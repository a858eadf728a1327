//! One step of what the Events page and the editors show: the next rows back in time, or the next
//! second of a live tail. A step is short, and its answer says where the next one goes on.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use epochring_consumer_lib::{
    Batches, Cursor, Error, Hit, HitId, Query, SOURCE_FIELDS, Search, Selection,
};
use epochring_monitoring::Source;
use epochring_protocol::time;
use epochring_runtime::clock::{self, Instant, timeout};
use epochring_runtime::task::block_in_place;
use epochring_substreams::Per;
use serde::Deserialize;

use super::program::Program;
use super::rows::{Found, ROWS_MAX, Row};
use crate::Shared;
use crate::error::{ApiError, ApiResult, JsonResult};
use crate::params::Body;
use crate::search::{TIME_MAX, not_stored};

/// A step ends soon after either of these.
pub(super) const ROWS_ENOUGH: usize = 100;
pub(super) const TIME_ENOUGH: Duration = Duration::from_secs(1);

const LIVE_WAIT: Duration = Duration::from_secs(5);
/// What is left of a second after this is not read.
const LIVE_TIME_MAX: Duration = Duration::from_secs(5);
/// A live tail that is further behind, as after a pause, skips ahead.
const LIVE_LAG_SECONDS_MAX: u64 = 15;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Request {
    source: Source,
    #[serde(default)]
    search: String,
    #[serde(default)]
    jq: String,
    /// For the editor: runs the jq as a substream would. Otherwise it is a filter.
    trial: Option<Per>,
    from: Option<String>,
    /// With `live`, the search ends where the tail starts.
    until: Option<String>,
    /// The id of the last row so far.
    before: Option<String>,
    /// The id of a row, to get so many of its neighbours on each side instead.
    around: Option<String>,
    #[serde(default)]
    context: u64,
    /// From an earlier answer, to wait for the next second.
    cursor: Option<String>,
}

pub(super) async fn run(State(console): Shared, request: Body<Request>) -> JsonResult<Found> {
    let (
        Request { source, search, jq, trial, from, until, before, around, context, cursor },
        _slot,
    ) = (request?.0, console.reads.acquire()?);
    let (query, mut found) = (search.parse::<Query>()?, Found::default());
    let selection = source.select(&console.client).matching(query.clone());
    let program = match (jq.trim(), trial) {
        ("", None) => None,
        _ => Some(block_in_place(|| {
            Program::new(&console, (source, query.clone()), &jq, trial, &mut found)
        })?),
    };
    if let Some(cursor) = cursor {
        let cursor = cursor.parse().map_err(ApiError::bad_request)?;
        live((&selection, &query), program.as_ref(), cursor, &mut found).await?;
        return Ok(Json(found));
    }

    let live_from = clock::open_seal().saturating_sub(1);
    found.cursor = Cursor::at(live_from).to_string();
    let second = |text: Option<String>| {
        text.map(|it| time::parse(&it)).transpose().map_err(ApiError::bad_request)
    };
    let end = if until.as_deref() == Some("live") {
        live_from
    } else {
        second(until)?.unwrap_or(u64::MAX)
    };
    let epochs = second(from)?.unwrap_or(0)..end;
    let _turn = console.searches.take().await?;
    match program {
        Some(program) => {
            // This makes an unknown substream an error even where there are no chunks.
            selection.poll(0).await?;
            program.run_back(epochs, &mut found).await?;
        }
        None if let Some(id) = around => {
            let (id, search) = (
                id.parse().map_err(ApiError::bad_request)?,
                selection.search(..).timeout(TIME_MAX),
            );
            let context = search
                .context(&id, context, &SOURCE_FIELDS)
                .await?
                .ok_or_else(|| not_stored(&id))?;
            context.gaps.iter().for_each(|gap| found.note_gap(gap));
            block_in_place(|| {
                context
                    .hits
                    .iter()
                    .for_each(|hit| found.push(hit.id().epoch(), || Row::of_hit(hit, &query)))
            });
            found.shared = context.source.to_string();
        }
        None => {
            let before =
                before.map(|id| id.parse::<HitId>()).transpose().map_err(ApiError::bad_request)?;
            let search = before.into_iter().fold(selection.search(epochs.clone()), Search::before);
            past((search.timeout(TIME_MAX), &query), epochs, &mut found).await?;
        }
    }
    Ok(Json(found))
}

async fn past(
    (search, query): (Search, &Query),
    epochs: Range<u64>,
    found: &mut Found,
) -> ApiResult<()> {
    let (mut hits, began) = (search.limit(ROWS_ENOUGH as u64).hits(), Instant::now());
    found.searched_from = hits.searched_from();
    let end = found.searched_from;
    // However long it takes, a step has to get somewhere, or the next would be the same.
    while began.elapsed() < TIME_ENOUGH || found.rows.is_empty() && found.searched_from >= end {
        let Some(some) = hits.next_some().await else {
            (found.is_done, found.searched_from) = (true, epochs.start);
            break;
        };
        found.searched_from = hits.searched_from();
        let some = some?;
        some.iter().filter_map(|hit| hit.as_ref().err()).for_each(|gap| found.note_gap(gap));
        block_in_place(|| {
            for hit in some.iter().flatten() {
                let epoch = hit.id().epoch();
                match found.is_full() {
                    true => found.searched_from = found.searched_from.max(epoch + 1),
                    false => found.push(epoch, || Row::of_hit(hit, query)),
                }
            }
        });
        if found.is_full() || found.rows.len() >= ROWS_ENOUGH {
            break;
        }
    }
    Ok(())
}

async fn live(
    (selection, query): (&Selection, &Query),
    program: Option<&Program<'_>>,
    mut cursor: Cursor,
    found: &mut Found,
) -> ApiResult<()> {
    let mut follower = selection.follow(cursor.clone());
    if let Ok(next) = timeout(LIVE_WAIT, follower.next_streaming()).await {
        let (second, batches) = next?;
        let is_whole = match program {
            Some(program) => program.run_on(batches, Instant::now() + LIVE_TIME_MAX, found).await?,
            None => add_newest(batches, query, found).await?,
        };
        if !is_whole {
            found.leave_out(second.second..second.second + 1, None);
        }
        found.rows.sort_by_key(|row| std::cmp::Reverse(row.epoch));
        cursor = follower.cursor().clone();
        if !second.late && second.second + LIVE_LAG_SECONDS_MAX < clock::second() {
            cursor = Cursor::at(clock::open_seal());
            found.leave_out(second.second + 1..cursor.second(), None);
        }
    }
    found.cursor = cursor.to_string();
    Ok(())
}

/// Says whether it has read all batches.
async fn add_newest(mut batches: Batches, query: &Query, found: &mut Found) -> ApiResult<bool> {
    let mut newest = VecDeque::<Hit>::new();
    let read = async {
        while let Some(batch) = batches.next().await {
            match batch {
                Err(Error::Gap(gap)) => found.note_gap(&gap),
                batch => newest.extend(batch?.into_hits()),
            }
            for epoch in
                newest.drain(..newest.len().saturating_sub(ROWS_MAX)).map(|it| it.id().epoch())
            {
                found.leave_out(epoch..epoch + 1, Some(1));
            }
        }
        Ok::<_, ApiError>(())
    };
    let is_whole = timeout(LIVE_TIME_MAX, read).await.ok().transpose()?.is_some();
    block_in_place(|| {
        newest.iter().rev().for_each(|hit| found.push(hit.id().epoch(), || Row::of_hit(hit, query)))
    });
    Ok(is_whole)
}

//! Works out what a search wants to know of one chunk or row group.

use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use epochring_blob::query::{Query, TaggedRows, count_values};
use epochring_blob::{FormatError, Table};

use crate::search::{Matches, Wanted};

/// `chunks` are in reading order, each with its place and its epoch. Other rows of the table do not
/// count. A count of all events needs no table.
pub fn matches_in(
    (query, wanted): (&Query, &Wanted),
    mut table: Option<Table<'_>>,
    chunks: &[(u32, u64, TaggedRows<'_>)],
    stop: &AtomicBool,
) -> Result<Matches, FormatError> {
    let tagged = Vec::from_iter(chunks.iter().map(|(.., chunk)| chunk.clone()));
    let end = tagged.iter().map(|(_, rows)| rows.end).max().unwrap_or(0);
    let hits = table
        .as_mut()
        .map_or(Ok(vec![true; end]), |table| query.matching_unless(stop, table, &tagged))?;
    if hits.len() < end {
        return Err(FormatError::invalid("its chunks are not the events that it counts"));
    }
    let count_in =
        |(_, rows): &TaggedRows<'_>| hits[rows.clone()].iter().filter(|it| **it).count() as u64;
    let counts = Vec::from_iter(tagged.iter().map(count_in));
    let mut found = Matches { count: counts.iter().sum(), ..Matches::default() };
    match (wanted, &mut table) {
        _ if found.count == 0 => {}
        (&Wanted::Counts(every), _) => {
            for (&(_, epoch, _), &count) in chunks.iter().zip(&counts) {
                let slot = epoch - epoch % every.max(1);
                match found.slots.last_mut() {
                    Some(last) if last.0 == slot => last.1 += count,
                    _ => found.slots.extend((count > 0).then_some((slot, count))),
                }
            }
        }
        (Wanted::Values(field), Some(table)) => {
            let mut chosen = vec![false; hits.len()];
            tagged
                .iter()
                .for_each(|(_, rows)| chosen[rows.clone()].copy_from_slice(&hits[rows.clone()]));
            let values = count_values(field, table, &tagged, &chosen)?.into_iter();
            found.values = values.map(|(json, count)| (json.into(), count)).collect();
        }
        (&(Wanted::Newest(most) | Wanted::Oldest(most)), Some(table)) => {
            let with_hits = chunks.iter().zip(&counts).filter(|(_, count)| **count > 0);
            let all = with_hits.flat_map(|((place, _, (_, rows)), _)| {
                rows.clone()
                    .filter(|&row| hits[row])
                    .map(|row| ((*place, (row - rows.start) as u32), row as u32))
            });
            let most = most.min(found.count) as usize;
            let (rows, in_table): (_, Vec<u32>) = match wanted {
                Wanted::Newest(_) => all.rev().take(most).unzip(),
                _ => all.take(most).unzip(),
            };
            (found.rows, found.events) = (rows, events_at(table, &in_table)?);
        }
        (_, None) => unreachable!("only a count goes without a table"),
    }
    Ok(found)
}

/// The events at some rows, which may be in any order, back to back.
fn events_at(table: &mut Table<'_>, rows: &[u32]) -> Result<Bytes, FormatError> {
    let mut rising = rows.to_vec();
    rising.sort_unstable();
    let events = table.pick(&rising)?;
    let mut all = Vec::with_capacity(events.iter().map(Bytes::len).sum());
    rows.iter()
        .for_each(|row| all.extend_from_slice(&events[rising.partition_point(|it| it < row)]));
    Ok(all.into())
}

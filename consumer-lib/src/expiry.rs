//! Finds what expired before a follower got to it, and where each cell goes on.

use std::collections::BTreeMap;
use std::time::Duration;

use epochring_blob::{CellId, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::{CellDirectory, KeyRange, Store, StoreError, Watermark};

use crate::cell_buffer::CellBuffer;
use crate::{Cursor, Gap};

/// An open cell with no records may only be disconnected, so it is searched again this often.
const SEARCH_PAUSE: Duration = Duration::from_secs(10);

/// The search goes this far past the retention watermark, which keeps moving meanwhile.
const SEARCH_BEYOND_SECONDS: u64 = 128;

/// A jump of a cursor over what has expired.
pub(crate) struct Skip {
    pub from: u64,
    until: u64,
    watermark: Watermark,
    /// The second at which a cell goes on, or `None` if it has ended.
    cells: Vec<(CellId, Option<u64>)>,
}

impl Skip {
    pub fn apply(self, cursor: &mut Cursor) -> Gap {
        for (id, next) in self.cells {
            match next {
                Some(next) => _ = cursor.open.insert(id, next),
                None => cursor.close(&id),
            }
        }
        cursor.discovered_until =
            cursor.discovered_until.max(clock::second()).max(self.watermark.listings + 1);
        Gap::beyond(&self.watermark, bucket::COMMITS, self.from, self.until)
    }
}

pub(crate) async fn find(
    store: &dyn Store,
    watermark: Watermark,
    cursor: &Cursor,
    discovered_until: u64,
    directory: &CellDirectory,
    buffers: &mut BTreeMap<CellId, CellBuffer>,
) -> Result<Option<Skip>, StoreError> {
    let end = watermark.listings;
    // A cell may have started, ended and expired while the follower was not looking.
    let mut lost = Vec::from_iter((discovered_until < end).then_some(discovered_until..end));
    let mut cells = Vec::new();
    for (id, &next) in cursor.open.iter().filter(|(_, next)| **next < end) {
        let (buffer, cell) = (buffers.entry(id.clone()).or_default(), directory.get(id));
        let is_open = cell.is_some_and(|cell| cell.last.is_none());
        let was_searched = buffer.searched_at.is_some_and(|at| at.elapsed() < SEARCH_PAUSE);
        if !buffer.pending.is_empty() || (is_open && was_searched) {
            continue;
        }
        match first_record(store, id, next..end + SEARCH_BEYOND_SECONDS).await? {
            Some(second) if second == next => {}
            None if is_open => buffer.searched_at = Some(Instant::now()),
            resumes => {
                let last = cell.and_then(|cell| cell.last);
                lost.push(next..resumes.or(last.map(|last| last + 1)).unwrap_or(end));
                cells.push((id.clone(), resumes));
            }
        }
    }
    let whole = lost.into_iter().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
    Ok(whole.map(|lost| Skip { from: lost.start, until: lost.end, watermark, cells }))
}

async fn first_record(
    store: &dyn Store,
    cell: &CellId,
    seconds: std::ops::Range<u64>,
) -> Result<Option<u64>, StoreError> {
    let mut range =
        KeyRange { start: seconds.start.to_string(), end: Some(seconds.end.to_string()) };
    loop {
        let keys = store.list_page(bucket::COMMITS, &range).await?;
        let its =
            keys.iter().filter_map(|key| key.split_once(':')).filter(|key| key.1 == cell.as_str());
        let first =
            its.filter_map(|key| key.0.parse().ok()).find(|second| seconds.contains(second));
        if first.is_some() || !range.advance(&keys) {
            return Ok(first);
        }
    }
}

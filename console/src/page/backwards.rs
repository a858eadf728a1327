//! Lists the chunks of a range from the newest on, though the store lists only upward.

use std::ops::Range;
use std::sync::Arc;

use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_consumer_lib::{Error, Gap, Selection};
use epochring_protocol::wire::KEYS_MAX;
use epochring_store::KeyRange;
use epochring_store::blocks::Blocks;

use crate::error::ApiResult;

const MANIFESTS_PER_STEP: usize = 16;

pub(super) struct Backwards<'a> {
    blocks: &'a Arc<Blocks>,
    selection: &'a Selection,
    /// What has yet to be listed.
    pub epochs: Range<u64>,
    /// How many epochs one step lists. It grows over empty ranges, and shrinks over dense ones.
    stride: u64,
}

impl<'a> Backwards<'a> {
    pub fn new(blocks: &'a Arc<Blocks>, selection: &'a Selection, epochs: Range<u64>) -> Self {
        Self { blocks, selection, epochs, stride: 2 * MANIFESTS_PER_STEP as u64 }
    }

    /// The chunks of the next few epochs, newest first, of which there may be none.
    pub async fn step(&mut self, gaps: &mut Vec<Gap>) -> ApiResult<Vec<ChunkKey>> {
        let Some(last) = self.epochs.clone().next_back() else { return Ok(Vec::new()) };
        // Keys sort by time only among epochs with as many digits.
        let shortest =
            last.checked_ilog10().filter(|digits| *digits > 0).map_or(0, |it| 10u64.pow(it));
        let mut start =
            self.epochs.end.saturating_sub(self.stride).max(self.epochs.start).max(shortest);
        let range = KeyRange { start: start.to_string(), end: Some(format!("{last}.")) };
        let keys = self.blocks.list_page(bucket::EPOCHS, &range).await?;
        if keys.len() >= KEYS_MAX && start < last {
            self.stride = (last - start).div_ceil(4);
            return Ok(Vec::new());
        }
        let epochs = keys.iter().filter_map(|key| Some(manifest::parse_key(key).ok()?.0));
        let epochs = Vec::from_iter(epochs.filter(|epoch| (start..=last).contains(epoch)));
        match epochs.len().checked_sub(MANIFESTS_PER_STEP) {
            Some(beyond) => start = epochs[beyond],
            None => self.stride = self.stride.saturating_mul(4),
        }
        let mut chunks = Vec::new();
        if let Some(&first) = epochs.first() {
            let mut listed =
                self.selection.clone().keys_only().range(first.max(start)..self.epochs.end);
            while let Some(batch) = listed.next().await {
                match batch {
                    Err(Error::Gap(gap)) => gaps.extend((!gap.is_expired()).then_some(gap)),
                    batch => chunks.push(batch?.chunk_key().clone()),
                }
            }
        }
        self.epochs.end = start;
        chunks.reverse();
        Ok(chunks)
    }
}

//! Lists the chunks of a range of epochs, in order, from their manifests.
//!
//! Keys sort as text, which is time order only among epochs with as many digits. So a range is
//! listed once for each number of digits that it holds; from September 2001 on there is one.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use epochring_blob::{EPOCH_END, bucket, manifest};
use epochring_store::{KeyRange, Store, StoreError};
use futures_util::stream::{self, Stream, TryStreamExt};

use crate::fetch::{Listed, in_task};
use crate::{Error, Gap};

/// The chunks of the epochs in order, with a gap in the place of a damaged manifest, and one for
/// the part of the range that expiry has reached.
pub(crate) fn chunks_in(
    store: Arc<dyn Store>,
    epochs: Range<u64>,
) -> impl Stream<Item = Result<Listed, Error>> + Send + 'static {
    let epochs = epochs.start..epochs.end.min(EPOCH_END);
    let lister = Lister { store, unread_from: Some(epochs.start), epochs, passes: None };
    let next = |mut lister: Lister| async move {
        let page = lister.next_page().await.map_err(Error::from_store)?;
        Ok(page.map(|page| (stream::iter(page), lister)))
    };
    stream::try_unfold(lister, move |lister| in_task(next(lister))).try_flatten()
}

/// The epochs of a range that have one number of digits, and the keys still to list for them.
struct Pass {
    epochs: Range<u64>,
    keys: KeyRange,
}

struct Lister {
    store: Arc<dyn Store>,
    epochs: Range<u64>,
    passes: Option<VecDeque<Pass>>,
    /// The epoch that the next page starts at, until the reader has been told of expiry.
    unread_from: Option<u64>,
}

fn digits(epoch: u64) -> u32 {
    epoch.max(1).ilog10() + 1
}

fn epoch_of(key: &str) -> Option<u64> {
    manifest::parse_key(key).ok().map(|(epoch, _)| epoch)
}

impl Lister {
    async fn next_page(&mut self) -> Result<Option<Vec<Result<Listed, Error>>>, StoreError> {
        let passes = match &mut self.passes {
            Some(passes) => passes,
            None => self.passes.insert(plan(&*self.store, &self.epochs).await?),
        };
        let Some(pass) = passes.front_mut() else { return Ok(None) };
        let mut keys = self.store.list_page(bucket::EPOCHS, &pass.keys).await?;
        let has_more = pass.keys.advance(&keys);
        keys.retain(|key| epoch_of(key).is_some_and(|epoch| pass.epochs.contains(&epoch)));
        if !has_more {
            passes.pop_front();
        }

        let lookups = self.store.get_many(bucket::EPOCHS, &keys).await?;
        let mut page = Vec::from_iter(self.expired_part().await?.map(|gap| Err(gap.into())));
        let reached = keys.last().and_then(|key| epoch_of(key));
        self.unread_from = self.unread_from.map(|from| reached.unwrap_or(from));
        for (key, lookup) in keys.iter().zip(lookups) {
            let committed = lookup.written().unwrap_or_default();
            match lookup.decode(bucket::EPOCHS, key, |value| manifest::chunk_keys(key, value)) {
                Ok(chunks) => {
                    let mut chunks = chunks.unwrap_or_default();
                    chunks.sort_by_cached_key(|chunk| chunk.reading_order());
                    // A manifest may list the same chunk twice, by a short entry and by its whole key.
                    chunks.dedup();
                    page.extend(chunks.into_iter().map(|key| Ok(Listed { key, committed })));
                }
                Err(error) => page.push(Err(Error::from_store(error))),
            }
        }
        Ok(Some(page))
    }

    /// A gap for the part of the range that has expired. This is checked after each page, because
    /// retention may overtake a slow reader.
    async fn expired_part(&mut self) -> Result<Option<Gap>, StoreError> {
        let Some(from) = self.unread_from else { return Ok(None) };
        let watermark = self.store.watermark().await?;
        // A range with no start asks for whatever is stored, so expiry by age is not a gap in it.
        if watermark.listings <= from || (self.epochs.start == 0 && !watermark.is_capped) {
            return Ok(None);
        }
        self.unread_from = None;
        let until = watermark.listings.min(self.epochs.end);
        Ok(Some(Gap::beyond(&watermark, bucket::EPOCHS, from, until)))
    }
}

async fn plan(store: &dyn Store, epochs: &Range<u64>) -> Result<VecDeque<Pass>, StoreError> {
    if epochs.is_empty() {
        return Ok(VecDeque::new());
    }
    let mut lengths = BTreeSet::from([digits(epochs.end - 1)]);
    if digits(epochs.start) < digits(epochs.end - 1) {
        // One look at all keys is cheaper than a pass for each length that turns out to be absent.
        let (mut all, mut has_more) = (KeyRange::default(), true);
        while has_more {
            let keys = store.list_page(bucket::EPOCHS, &all).await?;
            has_more = all.advance(&keys);
            let present = keys.iter().filter_map(|key| epoch_of(key));
            lengths.extend(present.filter(|epoch| epochs.contains(epoch)).map(digits));
        }
    }
    let pass = |length: u32| {
        let lowest = if length == 1 { 0 } else { 10u64.pow(length - 1) };
        let epochs = epochs.start.max(lowest)..epochs.end.min(10u64.pow(length));
        // In a key the epoch is followed by `-`, and `.` is the next byte after that.
        let end = Some(format!("{}.", epochs.end - 1));
        Pass { keys: KeyRange { start: epochs.start.to_string(), end }, epochs }
    };
    Ok(lengths.into_iter().map(pass).collect())
}

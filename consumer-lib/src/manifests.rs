//! Lists the chunks of a range of epochs, in order.

use std::ops::Range;
use std::sync::Arc;

use epochring_blob::{EPOCH_END, TagFilter, bucket};
use epochring_store::blocks::{Blocks, Scan};
use futures_util::stream::{self, Stream};

use crate::fetch::{Listing, blocking, in_task};
use crate::{Error, Gap};

/// The chunks of the epochs in order, with a gap in the place of a damaged manifest or block, and one
/// for the part of the range that expiry has reached.
pub(crate) fn chunks_in(
    blocks: Arc<Blocks>,
    epochs: Range<u64>,
    filter: TagFilter,
) -> impl Stream<Item = Result<Listing, Error>> + Send + 'static {
    let epochs = epochs.start..epochs.end.min(EPOCH_END);
    let scan = blocks.scan(epochs.clone(), move |tags| filter.matches(tags));
    let lister = Lister { blocks, scan, unread_from: Some(epochs.start), epochs };
    stream::try_unfold(lister, |mut lister| {
        in_task(async move { Ok(lister.next_page().await?.map(|page| (page, lister))) })
    })
}

struct Lister {
    blocks: Arc<Blocks>,
    scan: Scan,
    epochs: Range<u64>,
    /// The epoch that the next page starts at, until the reader has been told of expiry.
    unread_from: Option<u64>,
}

impl Lister {
    async fn next_page(&mut self) -> Result<Option<Listing>, Error> {
        let Some(page) = self.scan.next().await.map_err(Error::from_store)? else {
            return Ok(None);
        };
        let expired = self.expired_part().await?.map(|gap| Err(gap.into()));
        self.unread_from = self.unread_from.map(|_| page.epochs.end);
        let listed = blocking(|| page.in_order()).await?;
        let mut chunks = Vec::from_iter(listed.into_iter().map(|it| it.map_err(Error::from_store)));
        chunks.splice(..0, expired);
        Ok(Some(Listing { chunks, listed_at: None }))
    }

    /// A gap for the part of the range that has expired. This is checked after each page, because
    /// retention may overtake a slow reader.
    async fn expired_part(&mut self) -> Result<Option<Gap>, Error> {
        let Some(from) = self.unread_from else { return Ok(None) };
        let watermark = self.blocks.current_watermark().await.map_err(Error::from_store)?;
        // A range with no start asks for whatever is stored, so expiry by age is not a gap in it.
        if watermark.listings <= from || (self.epochs.start == 0 && !watermark.is_capped) {
            return Ok(None);
        }
        self.unread_from = None;
        let until = watermark.listings.min(self.epochs.end);
        Ok(Some(Gap::beyond(&watermark, bucket::EPOCHS, from, until)))
    }
}

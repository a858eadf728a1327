//! Lists the fields that stored events have, whether they are loose or in blocks.

use epochring_blob::EPOCH_END;
use epochring_blob::block::BlockKind;

use super::{Block, Blocks, blocking};
use crate::StoreError;
use crate::search::{FIELDS_PERIOD_SECONDS, Fields, ListFields, Search};

impl Blocks {
    /// The fields of some types, or of all if none is named, in each whole hour that a range touches.
    /// `loose` is this store. A scan reports the blocks that are damaged.
    pub async fn fields(
        &self,
        loose: &dyn Search,
        asked: ListFields,
    ) -> Result<Fields, StoreError> {
        // Loose chunks are looked at first, since they move into blocks and never out of them.
        let loose = loose.list_fields(asked.clone()).await?;
        let ListFields { types, epochs } = asked;
        let hours = epochs.start / FIELDS_PERIOD_SECONDS
            ..epochs.end.min(EPOCH_END).div_ceil(FIELDS_PERIOD_SECONDS);
        let seconds = hours.start * FIELDS_PERIOD_SECONDS..hours.end * FIELDS_PERIOD_SECONDS;
        let load = |name| {
            let (types, hours) = (&types, &hours);
            let wanted = move |block: &Block| {
                let mut all = block.head.fields().unwrap_or_default();
                all.retain(|(kind, its, _)| {
                    its.touches(hours) && (types.is_empty() || types.contains(kind))
                });
                all
            };
            async move { Ok(self.block(name).await?.map(|block| wanted(&block))) }
        };
        let mut found = self.load_all((BlockKind::Events, seconds), |_| true, load).await?.found;
        blocking(|| {
            // Fields are listed in order of time, so that merging blocks does not reorder them.
            found.sort_by_key(|(name, _)| (name.seconds, name.written));
            let mut hourly = Vec::from_iter(found.into_iter().flat_map(|(_, hourly)| hourly));
            hourly.sort_by_key(|(_, hours, _)| hours.0);
            let mut all = Fields::new();
            for (kind, tree) in hourly.into_iter().map(|(kind, _, tree)| (kind, tree)).chain(loose)
            {
                all.entry(kind).or_default().merge(&tree);
            }
            all
        })
        .await
    }
}

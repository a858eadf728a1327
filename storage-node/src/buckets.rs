//! The rules for writes to the pipeline's own buckets. A bad manifest entry could never be taken
//! out again, and a bad cell would concern every follower, so both are checked on the way in.

use epochring_blob::{Cell, ChunkKey, bucket, manifest};
use epochring_store::wire::ENTRIES_MAX;

use crate::error::NodeError;
use crate::replica::Entry;

/// Checks a write, and adds the chunks that it commits to `committed`.
pub(crate) fn admit(entry: &mut Entry, committed: &mut Vec<ChunkKey>) -> Result<(), NodeError> {
    let object = &mut entry.object;
    match entry.bucket.as_str() {
        bucket::EPOCHS => {
            manifest::parse_key(&entry.key)?;
            object.data = object.data.slice_ref(object.data.trim_ascii());
            for listed in manifest::entries(&object.data)? {
                if committed.len() == ENTRIES_MAX {
                    return Err(NodeError::TooLarge(format!(
                        "a request adds at most {ENTRIES_MAX} entries"
                    )));
                }
                committed.push(manifest::chunk_key(&entry.key, listed)?);
            }
        }
        // A node that hung may act on an old announcement after the cell has closed. So an open
        // record never outranks a closed one.
        bucket::CELLS if Cell::decode(&object.data)?.last.is_none() => object.version = 0,
        _ => {}
    }
    Ok(())
}

//! Cuts a chunk down to what one reader needs, without unpacking any of its events.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Condition, FieldPath};
use crate::columns::Reach;
use crate::{Chunk, Layout, Result};

/// A query with more paths usually wants few rows, and merging all the paths would slow it down.
const STRIPED_PATHS_MAX: usize = 8;

/// What a reader wants of each chunk.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Cut {
    /// The fields that it reads. The empty path is all of them, and none leaves only the header.
    pub paths: Vec<FieldPath>,
    /// What all the events that it keeps must meet.
    pub conditions: Vec<Condition>,
}

impl Cut {
    /// Whether a [`Stripe`](super::Stripe) may take the place of its excerpts.
    pub fn suits_stripes(&self) -> bool {
        self.paths.len() <= STRIPED_PATHS_MAX && self.paths.iter().all(|path| !path.is_empty())
    }

    /// Returns an excerpt for [`Chunk::parse_excerpt`], or `None` if no event can match. A chunk of
    /// rows cannot be cut, and is returned whole. The chunk's checksum is verified.
    pub fn apply(&self, stored: &[u8]) -> Result<Option<Bytes>> {
        let chunk = Chunk::parse(stored)?;
        if self.paths.is_empty() {
            return Ok(Some(chunk.header.encode_excerpt(&0u32.to_le_bytes(), &[]).into()));
        }
        if chunk.header.layout == Layout::Rows {
            return Ok(Some(Bytes::copy_from_slice(stored)));
        }
        let columns = chunk.columns()?;
        let may_be_met = |condition: &Condition| match columns.reach(&condition.path) {
            Reach::Column(id) => condition.may_be_met_in(columns.summary(id)),
            Reach::Inside(_) => true,
            Reach::Absent(_) => false,
        };
        if !self.conditions.iter().all(may_be_met) {
            return Ok(None);
        }
        if self.paths.iter().any(|path| path.is_empty()) {
            return Ok(Some(Bytes::copy_from_slice(stored)));
        }
        let (head, pieces) = columns.excerpt(self.paths.iter().map(|path| &path[..]));
        Ok(Some(chunk.header.encode_excerpt(&head, &pieces).into()))
    }
}

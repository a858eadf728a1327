//! Cuts a chunk down to what one reader needs, without unpacking any of its events.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Condition, FieldPath};
use crate::columns::{Columns, Reach};
use crate::{Chunk, Layout, Result};

/// What a reader wants of each chunk.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Cut {
    /// The fields that it reads. The empty path is all of them, and none leaves only the header.
    pub paths: Vec<FieldPath>,
    /// What all the events that it keeps must meet.
    pub conditions: Vec<Condition>,
}

impl Cut {
    /// All fields of all events.
    pub fn everything() -> Self {
        Self { paths: vec![FieldPath(Vec::new())], conditions: Vec::new() }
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
        if !self.may_be_met_in(&columns) {
            return Ok(None);
        }
        if self.paths.iter().any(|path| path.is_empty()) {
            return Ok(Some(Bytes::copy_from_slice(stored)));
        }
        let kept = columns.pages_for(&self.paths);
        let pages = columns.packed_pages().zip(&kept).filter(|(_, flag)| **flag == 1);
        let pages = Vec::from_iter(pages.map(|(page, _)| page));
        Ok(Some(chunk.header.encode_excerpt(&columns.excerpt_head(&kept), &pages).into()))
    }

    /// Whether the columns' ranges leave room for a match.
    pub(crate) fn may_be_met_in(&self, columns: &Columns<'_>) -> bool {
        self.conditions.iter().all(|condition| match columns.reach(&condition.path) {
            Reach::Column(id) => condition.may_be_met_in(columns.summary(id)),
            Reach::Inside(_) => true,
            Reach::Absent(_) => false,
        })
    }
}

//! A commit record says what one cell sealed in one second.
//!
//! A cell writes one for every second of its life, so that a reader can tell "nothing
//! happened" from "not here yet".

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{CellId, ChunkKey, Result, envelope};

const FORMAT: u64 = 1;

/// How long after its start a second is sealed. The part over one second waits for late datagrams.
pub const SEAL_DELAY: Duration = Duration::from_millis(1200);

/// The records of one write land in any order, and a cell starts a write only once the one before
/// it is stored. So a record shows that those this many seconds before it were stored.
pub const COMMITS_PER_WRITE_MAX: usize = 64;

/// The value under `<second>:<cell>` in the `commits` bucket.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    /// The chunks of this seal, which may belong to any epoch.
    pub chunks: Vec<ChunkKey>,
    /// The cell commits nothing after this second.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub last: bool,
    /// Why this second's chunks never reached the store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gap: Option<String>,
}

impl Commit {
    /// The key of a cell's commit record for a second.
    pub fn key(second: u64, cell: &CellId) -> String {
        format!("{second}:{cell}")
    }

    pub fn encode(&self) -> Vec<u8> {
        envelope::to_json(FORMAT, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        envelope::from_json(FORMAT, bytes)
    }
}

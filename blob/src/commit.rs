//! A commit record says what one cell sealed in one second.
//!
//! A cell writes one for every second of its life, so that a reader can tell "nothing
//! happened" from "not here yet".

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::block::BlockName;
use crate::{CellId, ChunkKey, Result, envelope};

const FORMAT: u64 = 1;

/// A reader of format 1 would overlook the packs, so it must refuse such a record.
const FORMAT_WITH_PACKS: u64 = 2;

/// How long after its start a second is sealed. The part over one second waits for late datagrams.
pub const SEAL_DELAY: Duration = Duration::from_millis(1200);

/// The records of one write land in any order, and a cell starts a write only once the one before
/// it is stored. So a record shows that those this many seconds before it were stored.
pub const COMMITS_PER_WRITE_MAX: usize = 64;

/// The value under `<second>:<cell>` in the `commits` bucket.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    /// The chunks of this seal that have keys of their own. They may belong to any epoch.
    pub chunks: Vec<ChunkKey>,
    /// Where its other chunks are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub packs: Vec<PackRef>,
    /// The cell commits nothing after this second.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub last: bool,
    /// Why this second's chunks never reached the store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gap: Option<String>,
}

/// Some chunks of a seal. They are those of its cell that name its second as their commit, in
/// whichever blocks hold these epochs by now.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackRef {
    /// The block that they were first stored in, which saves a live reader a listing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<BlockName>,
    /// Their first and their last epoch.
    pub epochs: (u64, u64),
    /// How many there are, so that a reader can tell if some are lost.
    pub chunks: u32,
}

impl Commit {
    /// The key of a cell's commit record for a second.
    pub fn key(second: u64, cell: &CellId) -> String {
        format!("{second}:{cell}")
    }

    /// The second and the cell that a key names.
    pub fn parse_key(key: &str) -> Option<(u64, &str)> {
        let (second, cell) = key.split_once(':')?;
        Some((crate::key::parse_second(second)?, cell))
    }

    pub fn encode(&self) -> Vec<u8> {
        envelope::to_json(if self.packs.is_empty() { FORMAT } else { FORMAT_WITH_PACKS }, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        envelope::from_json_of(FORMAT..=FORMAT_WITH_PACKS, bytes).map(|(_, commit)| commit)
    }
}

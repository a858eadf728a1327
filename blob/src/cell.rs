//! A cell is one relocator's sequence of commits. A restart or a clock jump starts a new one.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::key::escape;
use crate::{Result, envelope};

const FORMAT: u64 = 1;

/// A relocator's name and a random suffix, escaped for use in keys.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct CellId(String);

impl CellId {
    /// The id of a new run. Forty bits of `random` tell it from every other run.
    pub fn new(name: &str, random: u64) -> Self {
        Self(format!("{}-{:010x}", escape(name), random >> 24))
    }

    /// The id that a key of the `cells` bucket spells.
    pub fn from_key(key: String) -> Self {
        Self(key)
    }

    /// Its key in the `cells` bucket.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for CellId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// What the `cells` bucket says of a cell.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cell {
    /// The DC of its events that name none.
    pub dc: String,
    /// The first second that it commits.
    pub first: u64,
    /// The last second that it committed, once it is closed.
    pub last: Option<u64>,
    /// Where it takes datagrams, as `host:port`.
    pub udp: String,
    /// The URL of its HTTP routes.
    pub http: String,
}

impl Cell {
    pub fn encode(&self) -> Vec<u8> {
        envelope::to_json(FORMAT, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        envelope::from_json(FORMAT, bytes)
    }
}

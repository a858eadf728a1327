//! What a storage node reports.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Watermark;
use crate::placement::Member;
use crate::policy::Policy;

/// The route by which a node passes on its companion's status.
pub const COMPANION_STATUS_PATH: &str = "/v1/companion/status";

/// The consumer group in which companions share the chunks of a store that calls no hook. Each
/// member's label is the URL that it listens on.
pub const COMPANION_GROUP: &str = "@companions";

/// A node's membership state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// It has no ring yet.
    #[default]
    Waiting,
    /// Keys are moving to it.
    Joining,
    /// It holds its keys.
    Member,
    /// It may have lost records, and the others are refilling it.
    Rebuilding,
    /// Its keys are moving to others.
    Leaving,
    Left,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What the background tasks have done since the process started.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Work {
    /// Keys that other nodes were asked about, because a digest differed or a hint was due.
    pub keys_offered: u64,
    /// Records that other nodes lacked and were sent.
    pub copies_sent: u64,
    pub bytes_sent: u64,
    /// Records that a read found an owner to lack, and sent it.
    pub read_repairs: u64,
    /// Handoff records that were deleted once their owners had them.
    #[serde(rename = "strays_released")]
    pub handoff_records_released: u64,
    pub bytes_scrubbed: u64,
    /// Damaged records that were replaced by a good copy.
    #[serde(rename = "copies_mended")]
    pub copies_repaired: u64,
    /// Segments that were unlinked whole.
    pub segments_expired: u64,
    /// Segments whose live records were copied out.
    pub segments_rewritten: u64,
}

/// A long piece of background work that is under way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Task {
    /// What it is, such as `sending to node-4`.
    pub what: String,
    pub percent: u64,
    /// What keeps it from going on.
    pub blocker: Option<String>,
}

/// The ring as one node has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RingStatus {
    pub cluster: u64,
    /// Rises with each change.
    pub version: u64,
    /// The members, at their present addresses.
    pub members: Vec<Member>,
    /// The former members that a move is taking out.
    pub leaving: Vec<Member>,
    /// Keys are moving because the members have changed.
    pub is_moving: bool,
    /// Retention, and the properties of buckets.
    pub policy: Policy,
    #[serde(rename = "horizon")]
    pub watermark: Watermark,
}

/// The answer of `/v1/status`. Counts start at zero with the process.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub phase: Phase,
    /// Its ring, while it is in one.
    pub ring: Option<RingStatus>,
    /// The nodes whose last call from this one failed or lagged.
    pub suspects: Vec<String>,
    pub segments: u64,
    /// Keys and tombstones, counted once in each segment that holds them.
    pub records: u64,
    /// Since the process started, copies and rewrites included.
    #[serde(default)]
    pub records_written: u64,
    /// The size of the segments.
    pub bytes: u64,
    /// Handoff records, which it holds for other nodes: hints, and keys that have moved.
    #[serde(rename = "strays")]
    pub handoff_records: u64,
    /// Records that fail their checksum and wait for a good copy.
    pub damaged: u64,
    /// Why its disk is refusing writes, if it is.
    pub write_failure: Option<String>,
    /// What it has yet to finish for a move, a repair, a scrub or a rebuild.
    pub tasks: Vec<Task>,
    pub work: Work,
    /// Chunks that clients of this node got from its own disk.
    pub chunks_read_locally: u64,
    /// Chunks that it fetched for them from other nodes.
    pub chunks_read_remotely: u64,
    /// Writes whose chunks the hook has yet to hand to a companion.
    pub hooks_pending: u64,
    /// Chunks that the hook could not hand to a companion.
    pub chunks_unannounced: u64,
}

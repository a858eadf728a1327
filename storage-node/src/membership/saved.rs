//! What a node remembers of itself and its ring: JSON in an envelope, in two files, so that
//! damage to one costs nothing.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use anyhow::{Context, bail};
use epochring_blob::FormatError;
use epochring_blob::envelope::Envelope;
use epochring_protocol::policy::SizeCap;
use epochring_runtime::files;
use epochring_store::Retention;
use serde::{Deserialize, Serialize};

use super::Ring;
use super::paxos::Ballots;

const ENVELOPE: Envelope = Envelope { name: "node state", magic: *b"ERND", version: 1 };
const FILES: [&str; 2] = ["node.state", "node.state.copy"];

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedState {
    pub name: String,
    /// Its id among the members, once it has a ring.
    pub id: u64,
    pub ring: Option<Ring>,
    /// How many nodes `--ring` listed at its first start.
    pub founders: usize,
    /// Where the members were last known to listen, by id.
    pub addresses: BTreeMap<u64, String>,
    /// The id of a rebuild, while this node may lack acknowledged writes. Each other node reports
    /// the id once it has sent everything.
    pub rebuild: Option<u64>,
    pub low_water: u64,
    pub ballots: Ballots,
    /// `--retention` and `--size-cap` at the last start.
    pub retention: Option<Retention>,
    pub size_cap: Option<SizeCap>,
    pub scrub: ScrubProgress,
}

/// How far the scrub has come, so that restarts cannot keep it from the newer segments.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ScrubProgress {
    /// The second in which the latest scrub began.
    pub began: u64,
    /// The ring's count of repairs at that time.
    pub repairs: u64,
    /// The next segment to check, unless the scrub has ended.
    pub next: Option<u64>,
}

impl SavedState {
    /// `None` if the folder has no sound copy.
    pub fn read(dir: &Path) -> anyhow::Result<Option<Self>> {
        for path in FILES.map(|file| dir.join(file)) {
            let unreadable = || format!("cannot read {}", path.display());
            let Some(bytes) = files::read_if_present(&path).with_context(unreadable)? else {
                continue;
            };
            match ENVELOPE.open(&bytes) {
                Ok(json) => return serde_json::from_slice(json).map(Some).with_context(unreadable),
                Err(error @ FormatError::Unknown { .. }) => bail!("{}: {error}", unreadable()),
                Err(error) => tracing::warn!("{}: {error}", unreadable()),
            }
        }
        Ok(None)
    }

    pub fn write(&self, dir: &Path) -> io::Result<()> {
        let json = serde_json::to_vec(self)?;
        let bytes = ENVELOPE.wrap(json.len(), |out| out.extend(json));
        FILES.iter().try_for_each(|file| files::replace(&dir.join(file), &bytes))
    }
}

/// What a node's folder says of its ring.
#[derive(Debug)]
pub struct StoredRing {
    /// Of two folders, the one with the higher version is more recent.
    pub version: u64,
    /// How many nodes were started together with this one.
    pub founders: usize,
    /// The members, and those that are on their way out.
    pub names: Vec<String>,
}

impl StoredRing {
    /// `None` if the folder is no member's.
    pub fn read(dir: &Path) -> anyhow::Result<Option<Self>> {
        let Some(SavedState { ring: Some(ring), founders, .. }) = SavedState::read(dir)? else {
            return Ok(None);
        };
        let live = ring.everyone().filter(|member| !ring.dead.contains(&member.id));
        let names = live.map(|member| member.name.clone()).collect();
        Ok(Some(Self { version: ring.version, founders, names }))
    }
}

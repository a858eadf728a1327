//! `cluster.json`, by which scripts find what `up` runs. It exists while the cluster is ready.

use std::path::{Path, PathBuf};

use anyhow::Context;
use epochring_runtime::files;
use serde::{Deserialize, Serialize};

const NAME: &str = "cluster.json";

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterFile {
    pub cluster: String,
    pub udp: String,
    pub ingest: String,
    pub console: String,
    /// Those that are running.
    pub processes: Vec<Process>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub role: String,
    pub pid: u32,
    pub url: String,
    pub dir: Option<PathBuf>,
    /// Where a node takes Riak's protocol buffers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pb: Option<String>,
}

impl ClusterFile {
    pub fn read(dir: &Path) -> anyhow::Result<Option<Self>> {
        let json = files::read_if_present(&dir.join(NAME))?;
        Ok(json.map(|json| serde_json::from_slice(&json)).transpose()?)
    }

    pub(super) fn write(&self, dir: &Path) -> anyhow::Result<()> {
        let (path, json) = (dir.join(NAME), serde_json::to_string_pretty(self)? + "\n");
        tokio::task::block_in_place(|| files::replace(&path, json.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub(super) fn remove(dir: &Path) -> anyhow::Result<()> {
        let path = dir.join(NAME);
        files::remove_if_present(&path).with_context(|| format!("cannot remove {}", path.display()))
    }
}

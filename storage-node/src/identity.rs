//! A folder remembers whose it is. Under another name or in another ring, its node would look
//! for keys in the wrong places and report them missing.

use std::path::Path;

use anyhow::{Context, ensure};
use epochring_blob::envelope;
use epochring_service::files;
use serde::{Deserialize, Serialize};

use crate::Member;

const FILE: &str = "node.json";
const FORMAT: u64 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Identity {
    name: String,
    ring: Vec<String>,
}

fn read(dir: &Path) -> anyhow::Result<Option<Identity>> {
    let path = dir.join(FILE);
    let json = files::read_if_present(&path).map_err(anyhow::Error::from);
    let identity = json
        .and_then(|json| Ok(json.map(|json| envelope::from_json(FORMAT, &json)).transpose()?));
    identity.with_context(|| format!("cannot read {}", path.display()))
}

/// The number of nodes in the ring that a folder belongs to, if it is a node's.
pub fn stored_ring_size(dir: &Path) -> anyhow::Result<Option<usize>> {
    Ok(read(dir)?.map(|identity| identity.ring.len()))
}

/// Marks a new folder as this node's, or checks that an old one is.
pub(crate) fn claim(dir: &Path, name: &str, members: &[Member]) -> anyhow::Result<()> {
    let ring = members.iter().map(|member| member.name.clone()).collect();
    let claimed = Identity { name: name.to_owned(), ring };
    let Some(stored) = read(dir)? else {
        return files::replace(&dir.join(FILE), &envelope::to_json(FORMAT, &claimed))
            .with_context(|| format!("cannot write to {}", dir.display()));
    };
    ensure!(
        stored == claimed,
        "the folder {} belongs to {} in the ring {}; start it with those names, or pick another \
         folder with --dir",
        dir.display(),
        stored.name,
        stored.ring.join(",")
    );
    Ok(())
}

//! A node's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::ensure;
use bytesize::ByteSize;
use epochring_service::http;
use serde::{Deserialize, Serialize};

/// A write's version has room for this many coordinators.
pub(crate) const MEMBERS_MAX: usize = 1 << 10;

/// The settings of `epochring node`.
#[derive(Debug, Clone, clap::Args)]
pub struct NodeConfig {
    /// The folder for this node's data
    #[arg(long, env = "EPOCHRING_NODE_DIR", default_value = "epochring-node")]
    pub dir: PathBuf,

    /// The address of the HTTP routes, for clients and other nodes
    #[arg(long, env = "EPOCHRING_NODE_LISTEN", default_value = "127.0.0.1:8098")]
    pub listen: SocketAddr,

    /// This node's name in the ring. Names place the keys, so addresses are free to change
    #[arg(long, env = "EPOCHRING_NODE_NAME", default_value = "node-1")]
    pub name: String,

    /// Every node of the ring, this one included [default: a ring of one]
    #[arg(long, env = "EPOCHRING_NODE_RING", value_name = "NAME=URL,...", value_delimiter = ',')]
    pub ring: Vec<Member>,

    /// This node's companion, which is told of the chunks that this node owns
    #[arg(long, env = "EPOCHRING_NODE_COMPANION", value_name = "URL", value_parser = http::parse_url)]
    pub companion: Option<String>,

    /// The size at which a segment file is closed
    #[arg(
        long,
        env = "EPOCHRING_NODE_SEGMENT_SIZE",
        value_name = "SIZE",
        default_value = "256MiB"
    )]
    pub segment_size: ByteSize,
}

/// One node of a ring.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Member {
    /// What placement knows it by.
    pub name: String,
    /// Where it listens.
    pub url: String,
}

impl FromStr for Member {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, url) = text.split_once('=').ok_or("a node is given as NAME=URL")?;
        Ok(Self { name: name.trim().to_owned(), url: http::parse_url(url.trim())? })
    }
}

impl NodeConfig {
    /// The ring in the order of its names, which every node agrees on.
    pub(crate) fn members(&self) -> anyhow::Result<Vec<Member>> {
        let mut members = self.ring.clone();
        if members.is_empty() {
            members
                .push(Member { name: self.name.clone(), url: format!("http://{}", self.listen) });
        }
        members.sort_by(|a, b| a.name.cmp(&b.name));
        ensure!(members.len() <= MEMBERS_MAX, "a ring has at most {MEMBERS_MAX} nodes");
        for pair in members.windows(2) {
            ensure!(pair[0].name != pair[1].name, "--ring names {} twice", pair[0].name);
        }
        ensure!(
            members.iter().any(|member| member.name == self.name),
            "--ring does not list this node, {}; say which one it is with --name",
            self.name
        );
        Ok(members)
    }
}

//! What each daemon reports of itself at `/v1/status`.
//!
//! The commands, the console and other daemons read these reports, and so need no daemon's crate.
//!
//! A status is read across releases, so a field that is added needs `#[serde(default)]`.

mod agent;
mod books;
mod companion;
mod node;
mod relocator;

pub use self::agent::{AGENTS_PATH, AgentReport, AgentStatus, FileStatus};
pub use self::books::{Books, Flow, Tally};
pub use self::companion::{CompanionStatus, Counts, Problem, SubstreamStats};
pub use self::node::{
    COMPANION_GROUP, COMPANION_STATUS_PATH, NodeStatus, Phase, RingStatus, Task, Work,
};
pub use self::relocator::{ClusterStatus, RelocatorStatus, SOURCES_PATH, SourceRate};

pub const STATUS_PATH: &str = "/v1/status";

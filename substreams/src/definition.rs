//! What a substream computes. No I/O.

use std::str::FromStr;

use epochring_blob::query::Query;
use epochring_blob::{TagFilter, Tags};
use serde::{Deserialize, Serialize};

use crate::{LimitOverrides, Summarize};
#[cfg(feature = "engines")]
use crate::{Plan, command_file, jq};

/// What one run of a program is given.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    /// One event.
    Event,
    /// The array of a chunk's events. The consumer reduces the results.
    Chunk,
}

impl Per {
    /// The word that flags and listings use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Event => "event",
            Self::Chunk => "chunk",
        }
    }
}

impl FromStr for Per {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = [Self::Event, Self::Chunk].into_iter().find(|per| per.name() == name);
        found.ok_or("a program runs per event or per chunk")
    }
}

/// A transform's code.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Program {
    Jq(String),
    /// The SHA-256 of a WASI module that the cluster keeps.
    Wasm(String),
    /// The name of a program in the operator's folder.
    Command(String),
}

/// A substream's program, with its filter and limits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    /// The chunks that it runs on.
    pub filter: TagFilter,
    /// The program is given only the events that match. It does not run on a chunk that has none.
    #[serde(default, skip_serializing_if = "Query::matches_everything")]
    pub search: Query,
    /// What each run of a jq program is given. The other kinds read a chunk's events as lines.
    pub per: Per,
    #[serde(flatten)]
    pub program: Program,
    /// The SHA-256 of a command's file, if a companion had that. No other file runs as this version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub command_sha256: Option<String>,
    /// The limits that it has of its own.
    #[serde(default, skip_serializing_if = "LimitOverrides::is_empty")]
    pub limits: LimitOverrides,
    /// Set for a graph's substream, whose result is the [`Summary`](crate::Summary) of its values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summarize: Option<Summarize>,
}

impl Definition {
    /// A jq program under the usual limits.
    pub fn jq(filter: TagFilter, per: Per, code: &str) -> Self {
        let (program, limits) = (Program::Jq(code.into()), LimitOverrides::default());
        let search = Query::default();
        Self { filter, search, per, program, command_sha256: None, limits, summarize: None }
    }

    /// Checks what can be checked without a cluster. The text of an error marks the place.
    #[cfg(feature = "engines")]
    pub fn check(&self) -> Result<(), String> {
        self.limits.check(None)?;
        match &self.program {
            Program::Jq(code) => jq::check(code, self.per).map(drop),
            Program::Command(name) if !command_file::is_valid_name(name) => Err(format!(
                "{name:?} cannot name a command; give the name of a file in the companions' \
                 --commands folder, with no path"
            )),
            Program::Wasm(_) | Program::Command(_) => Ok(()),
        }
    }

    /// The events that it runs on, as in `type=request matching status>=500`.
    pub fn describe_events(&self) -> String {
        match self.search.matches_everything() {
            true => self.filter.to_string(),
            false => format!("{} matching {}", self.filter, self.search),
        }
    }

    /// Whether both run one command in one way, whatever its file holds.
    pub fn has_the_command_of(&self, other: &Self) -> bool {
        matches!(self.program, Program::Command(_))
            && *other == Self { command_sha256: other.command_sha256.clone(), ..self.clone() }
    }

    /// How its program runs, if that is valid jq.
    #[cfg(feature = "engines")]
    pub fn plan(&self) -> Option<Plan> {
        let Program::Jq(code) = &self.program else { return None };
        let is_filtered_array = self.per == Per::Chunk && !self.search.matches_everything();
        let plan = jq::check(code, self.per).ok()?;
        Some(Plan { compiled: plan.compiled && !is_filtered_array, ..plan })
    }
}

/// The tags, as a module or a command gets them.
pub(crate) fn environment(tags: &Tags) -> [(&'static str, String); 4] {
    // A NUL would end the variable.
    let text = |tag: &str| tag.replace('\0', "\u{fffd}");
    [
        ("EPOCHRING_EPOCH", tags.epoch.to_string()),
        ("EPOCHRING_DC", text(&tags.dc)),
        ("EPOCHRING_TYPE", text(&tags.kind)),
        ("EPOCHRING_SUBTYPE", text(&tags.subtype)),
    ]
}

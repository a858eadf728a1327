//! Authorization. A daemon identifies callers by their [`Tokens`], and each route declares the
//! [`Need`] that a caller must meet.

mod tokens;

use std::fmt;
use std::sync::{Arc, LazyLock};

use serde::Serialize;

pub use self::tokens::{Digest, Tokens, new_token};

/// What a token is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Send events
    Send,
    /// Read events, results and status, ask in SQL, and keep cursors
    Read,
    /// Read, and change substreams, graphs, alerts and indexes
    Develop,
    /// All of those, and membership, retention, sinks, webhooks, and any write or delete
    Admin,
    /// All that the cluster's own processes do
    Cluster,
}

impl Role {
    fn includes(self, other: Self) -> bool {
        match self {
            Self::Cluster => true,
            Self::Admin => other != Self::Cluster,
            Self::Develop => matches!(other, Self::Develop | Self::Read),
            Self::Send | Self::Read => other == self,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What a route requires of its caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Need {
    Nothing,
    /// A token of any role.
    Token,
    /// This role, or one that includes it.
    #[serde(untagged)]
    Role(Role),
}

impl From<Role> for Need {
    fn from(role: Role) -> Self {
        Self::Role(role)
    }
}

/// The holder of a token.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Caller {
    /// The token's name, which is no secret. On a daemon without tokens there is none.
    pub name: Option<String>,
    pub roles: Vec<Role>,
}

impl Caller {
    /// Everyone who reaches a daemon that has no tokens.
    pub(crate) fn trusted() -> Arc<Self> {
        static TRUSTED: LazyLock<Arc<Caller>> =
            LazyLock::new(|| Arc::new(Caller { name: None, roles: vec![Role::Cluster] }));
        TRUSTED.clone()
    }

    /// Fails unless it meets the need. `what` begins the sentence that says so.
    pub fn require(&self, need: impl Into<Need>, what: impl fmt::Display) -> Result<(), Denied> {
        match need.into() {
            Need::Role(role) if !self.roles.iter().any(|own| own.includes(role)) => {
                let (name, own) = (self.name.as_deref().unwrap_or_default(), self.role_list());
                let cause = format!("{what} needs the role {role}, and the token {name} has {own}");
                Err(Denied::Role(cause))
            }
            _ => Ok(()),
        }
    }

    /// As in `send,read`.
    pub fn role_list(&self) -> String {
        Vec::from_iter(self.roles.iter().map(Role::to_string)).join(",")
    }
}

/// Why a caller is refused.
#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("a token is needed")]
    NoToken,
    /// It was never given out, or has been removed.
    #[error("the token is not known here")]
    WrongToken,
    /// The token lacks a role, which the text names.
    #[error("{0}")]
    Role(String),
}

//! Which role may read, write or delete which key, by any of a node's APIs.
//!
//! Commands keep their definitions in the store, so a definition's key needs the same role as its
//! command. Only an admin may change a key that is not named here.

use epochring_blob::registry::{ALERT, CURSOR, GRAPH, INDEX, MODULE, POSITION, SECRET, SUBSTREAM};
use epochring_blob::{bucket, is_plain_name};
use epochring_protocol::wire::Keys;
use epochring_service::access::{Caller, Denied, Need, Role};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    Delete,
}

pub fn check(caller: &Caller, action: Action, bucket: &str, key: &str) -> Result<(), Denied> {
    let verb = match action {
        Action::Read => "reading",
        Action::Write => "writing",
        Action::Delete => "deleting",
    };
    caller.require(need(action, bucket, key), format_args!("{verb} {bucket}/{key}"))
}

pub fn check_all(caller: &Caller, action: Action, asked: &Keys) -> Result<(), Denied> {
    asked.keys.iter().try_for_each(|key| check(caller, action, &asked.bucket, key))
}

/// Whoever may read a bucket may also list its keys.
pub fn check_listing(caller: &Caller, bucket: &str) -> Result<(), Denied> {
    caller.require(need(Action::Read, bucket, ""), format_args!("listing {bucket}"))
}

fn need(action: Action, bucket: &str, key: &str) -> Need {
    let (kind, rest) = key.split_once(':').unwrap_or_default();
    // The companions' group has no plain name, and its heartbeats say where jobs are sent.
    let is_of_a_user = |name: &str| is_plain_name(name.split(':').next().unwrap_or_default());
    match (action, bucket, kind) {
        (_, bucket::REGISTRY, SECRET) => Role::Admin.into(),
        // Senders read these to find the relocators, and the one that an import went to.
        (Action::Read, bucket::CELLS | bucket::IMPORTS, _) => Need::Token,
        (Action::Read, ..) => Role::Read.into(),
        (Action::Write, bucket::IMPORTS, _) => Role::Send.into(),
        (_, bucket::REGISTRY, CURSOR | POSITION) if is_of_a_user(rest) => Role::Read.into(),
        (_, bucket::MEMBERS, group) if is_of_a_user(group) => Role::Read.into(),
        // Removing a substream writes a new version, so it needs no right to delete.
        (Action::Write, bucket::REGISTRY, SUBSTREAM | MODULE) => Role::Develop.into(),
        (_, bucket::REGISTRY, GRAPH | ALERT | INDEX) => Role::Develop.into(),
        _ => Role::Admin.into(),
    }
}

//! Which role may read, write or delete which key, by any of a node's APIs.
//!
//! Commands keep their definitions in the store, so the keys of each kind need what its command
//! does. Whatever is not named here, only an admin may change.

use epochring_blob::registry::{ALERT, CURSOR, GRAPH, INDEX, MODULE, POSITION, SECRET, SUBSTREAM};
use epochring_blob::{bucket, is_plain_name};
use epochring_service::access::{Caller, Denied, Need, Role};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Deed {
    Read,
    Write,
    Delete,
}

pub(crate) fn check(caller: &Caller, deed: Deed, bucket: &str, key: &str) -> Result<(), Denied> {
    let verb = match deed {
        Deed::Read => "reading",
        Deed::Write => "writing",
        Deed::Delete => "deleting",
    };
    caller.require(need(deed, bucket, key), format_args!("{verb} {bucket}/{key}"))
}

pub(crate) fn check_all(
    caller: &Caller,
    deed: Deed,
    bucket: &str,
    keys: &[String],
) -> Result<(), Denied> {
    keys.iter().try_for_each(|key| check(caller, deed, bucket, key))
}

/// No key's name is a secret from those who may read its bucket.
pub(crate) fn check_listing(caller: &Caller, bucket: &str) -> Result<(), Denied> {
    caller.require(need(Deed::Read, bucket, ""), format_args!("listing {bucket}"))
}

fn need(deed: Deed, bucket: &str, key: &str) -> Need {
    let (kind, rest) = key.split_once(':').unwrap_or_default();
    // The companions' group has no plain name, and its heartbeats say where jobs are sent.
    let is_of_a_user = |name: &str| is_plain_name(name.split(':').next().unwrap_or_default());
    match (deed, bucket, kind) {
        (_, bucket::REGISTRY, SECRET) => Role::Admin.into(),
        // Senders find relocators, and the one that an import went to, by these.
        (Deed::Read, bucket::CELLS | bucket::IMPORTS, _) => Need::Token,
        (Deed::Read, ..) => Role::Read.into(),
        (Deed::Write, bucket::IMPORTS, _) => Role::Send.into(),
        (_, bucket::REGISTRY, CURSOR | POSITION) if is_of_a_user(rest) => Role::Read.into(),
        (_, bucket::MEMBERS, group) if is_of_a_user(group) => Role::Read.into(),
        // A removal is one more version.
        (Deed::Write, bucket::REGISTRY, SUBSTREAM | MODULE) => Role::Develop.into(),
        (_, bucket::REGISTRY, GRAPH | ALERT | INDEX) => Role::Develop.into(),
        _ => Role::Admin.into(),
    }
}

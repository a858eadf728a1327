//! Riak KV's two APIs, [`http`] and [`pb`], on one core. `docs/reference/riak-api.md` lists where
//! they differ from Riak's.
//!
//! The core knows objects, quorums, properties and listings. Each API only parses its own form of a
//! request, and writes the answer or the [`RiakError`].

pub(crate) mod http;
mod keys;
mod meta;
mod object;
pub(crate) mod pb;
mod props;
mod quorum;

use std::time::Duration;

use epochring_runtime::clock::timeout;
use epochring_service::access::Denied;
use serde_json::{Map, Value};

use crate::error::{NodeError, Shortfall};

/// The version whose API this follows. Clients choose their features by it.
const RIAK_VERSION: &str = "3.2.1";

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// Why a request is not served.
enum RiakError {
    /// The request is wrong.
    Bad(String),
    /// The request asks for a feature that Riak has and we do not.
    Unsupported(&'static str),
    /// It asks for more nodes than there are copies.
    AboveCopies,
    /// Too few nodes answered for the quorum of this name.
    Unsatisfied(&'static str, Shortfall),
    /// The reason for each property that is refused.
    Props(Map<String, Value>),
    /// No copy of this object can be read.
    Damaged(String),
    Node(NodeError),
}

impl From<NodeError> for RiakError {
    fn from(error: NodeError) -> Self {
        Self::Node(error)
    }
}

impl From<Denied> for RiakError {
    fn from(denied: Denied) -> Self {
        Self::Node(denied.into())
    }
}

impl RiakError {
    /// Takes Riak's names for the quorum of any nodes and for that of owners.
    fn of(error: NodeError, [any, owners]: [&'static str; 2]) -> Self {
        match error {
            NodeError::NoQuorum(short) if short.of_owners => Self::Unsatisfied(owners, short),
            NodeError::NoQuorum(short) => Self::Unsatisfied(any, short),
            error => Self::Node(error),
        }
    }
}

/// A time limit of zero has always run out.
async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    if limit.is_zero() { None } else { timeout(limit, work).await.ok() }
}

//! Maps the paths of Riak's HTTP API to resources, and says which role each needs.

use epochring_service::access::{Caller, Denied, Role};

use super::{Method, Request};
use crate::api::access::{self, Action};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Resource {
    Root,
    Stats,
    TypeProps,
    Buckets,
    Props,
    Keys,
    /// A bucket as the oldest clients name it, whose method tells its properties from its keys.
    LegacyBucket,
    Object,
    Preflist,
    Index,
    Links,
    /// Something that Riak has and we do not.
    Lacking(&'static str),
}

/// The first that fits counts. Those under `/buckets` are also under `/types/default`.
pub(super) const PATHS: [(&str, Resource); 20] = [
    ("/", Resource::Root),
    ("/stats", Resource::Stats),
    ("/types/default/props", Resource::TypeProps),
    ("/buckets", Resource::Buckets),
    ("/buckets/{bucket}/props", Resource::Props),
    ("/buckets/{bucket}/keys", Resource::Keys),
    ("/buckets/{bucket}/keys/{key}", Resource::Object),
    ("/buckets/{bucket}/keys/{key}/preflist", Resource::Preflist),
    ("/buckets/{bucket}/keys/{key}/{*walk}", Resource::Links),
    ("/buckets/{bucket}/index/{index}/{term}", Resource::Index),
    ("/buckets/{bucket}/index/{index}/{first}/{last}", Resource::Index),
    ("/buckets/{bucket}/counters/{*rest}", Resource::Lacking("CRDTs")),
    ("/buckets/{bucket}/datatypes/{*rest}", Resource::Lacking("CRDTs")),
    ("/riak", Resource::Buckets),
    ("/riak/{bucket}", Resource::LegacyBucket),
    ("/riak/{bucket}/{key}", Resource::Object),
    ("/riak/{bucket}/{key}/{*walk}", Resource::Links),
    ("/search/{*rest}", Resource::Lacking("search")),
    ("/solr/{*rest}", Resource::Lacking("search")),
    ("/mapred/{*rest}", Resource::Lacking("MapReduce; substreams take its place")),
];

/// The parts of a path that stand where its pattern has a name.
fn names_in<'a>(pattern: &str, path: &[&'a str]) -> Option<Vec<&'a str>> {
    let (mut parts, mut names) = (path.iter(), Vec::new());
    for expected in pattern.split('/').filter(|part| !part.is_empty()) {
        match expected.strip_prefix('{') {
            Some(name) if name.starts_with('*') => return Some(names),
            Some(_) => names.push(*parts.next()?),
            None => _ = parts.next().filter(|part| **part == expected)?,
        }
    }
    parts.next().is_none().then_some(names)
}

impl Resource {
    /// With the bucket, and then the key or the index and its terms, as far as it has those.
    pub fn at<'a>(path: &[&'a str], request: &Request) -> Option<(Self, Vec<&'a str>)> {
        let fitting = |&(pattern, resource)| Some((resource, names_in(pattern, path)?));
        Some(match PATHS.iter().find_map(fitting)? {
            (Self::LegacyBucket, names) if request.is_read() || request.method == Method::POST => {
                (Self::Keys, names)
            }
            found => found,
        })
    }

    pub fn check(self, names: &[&str], request: &Request, caller: &Caller) -> Result<(), Denied> {
        let action = match request.method {
            Method::GET | Method::HEAD => Action::Read,
            Method::DELETE => Action::Delete,
            _ => Action::Write,
        };
        match (self, action, names) {
            (Self::Object, _, [bucket, key]) => access::check(caller, action, bucket, key),
            (Self::Keys | Self::Index, Action::Read, [bucket, ..]) => {
                access::check_listing(caller, bucket)
            }
            (_, Action::Read, _) => caller.require(Role::Read, "this request"),
            _ => caller.require(Role::Admin, "this request"),
        }
    }
}

//! Which store an address names.

use std::sync::Arc;
use std::time::Duration;

use epochring_protocol::client;
use epochring_protocol::credentials::Credentials;
use epochring_runtime::clock::timeout;

use crate::ring::RingStore;
use crate::search::Search;
use crate::{Store, StoreError};

pub(crate) const S3_SCHEME: &str = "s3://";

/// Maps each Riak address scheme to the scheme of its URLs.
pub(crate) const RIAK_SCHEMES: [(&str, &str); 2] = [("riak://", "http"), ("riak+tls://", "https")];

/// If the check takes longer, a role starts anyway and checks the store before its first write.
const CHECK_WAIT: Duration = Duration::from_secs(3);

/// Whether an address is that of ring nodes, and not of an external store.
pub fn is_ring(address: &str) -> bool {
    !address.starts_with(S3_SCHEME) && !RIAK_SCHEMES.iter().any(|it| address.starts_with(it.0))
}

/// Splits a ring's `URL[,URL...]` into checked URLs.
pub fn parse_cluster(cluster: &str) -> Result<Vec<String>, StoreError> {
    if !is_ring(cluster) {
        let cause = format!("this is for a ring of epochring's nodes, and {cluster} is not one");
        return Err(StoreError::Unusable(cause));
    }
    let hint = |cause| match cluster.contains('@') {
        true => cause,
        false => format!("{cause}, s3://bucket/prefix or riak://host:8098"),
    };
    let urls = cluster.split(',').map(|url| client::parse_url(url.trim()).map_err(hint));
    urls.collect::<Result<_, _>>().map_err(StoreError::Unusable)
}

/// The store at `URL[,URL...]`, `s3://bucket/prefix` or `riak://host:port[,host:port...]`. Nothing
/// is contacted until the first call.
pub fn open(address: &str) -> Result<Arc<dyn Store>, StoreError> {
    Ok(crate::search::open(address)?)
}

/// The `AWS_*` variables of this process.
pub fn variables() -> Vec<(String, String)> {
    let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?))
    };
    std::env::vars_os().filter_map(text).filter(|(name, _)| name.starts_with("AWS_")).collect()
}

/// As [`open`], with these settings in the place of the `AWS_*` variables.
#[cfg_attr(not(feature = "s3"), expect(unused_variables, reason = "only S3 has any"))]
pub fn open_with(
    address: &str,
    variables: &[(String, String)],
) -> Result<Arc<dyn Search>, StoreError> {
    match address {
        _ if is_ring(address) => {
            let credentials = Credentials::current();
            let credentials = credentials.map_err(|it| StoreError::Unusable(format!("{it:#}")))?;
            Ok(Arc::new(RingStore::new(address, client::transport_as(&credentials))?))
        }
        #[cfg(feature = "s3")]
        _ if address.starts_with(S3_SCHEME) => {
            Ok(crate::external::open(address, crate::s3::S3::new(address, variables)?))
        }
        #[cfg(feature = "riak")]
        _ if !address.starts_with(S3_SCHEME) => {
            Ok(crate::external::open(address, crate::riak::Riak::new(address)?))
        }
        _ => Err(StoreError::Unusable(format!(
            "this program was built without the cargo feature `{}`, which that address needs",
            if address.starts_with(S3_SCHEME) { "s3" } else { "riak" }
        ))),
    }
}

/// As [`open`] for a ring, with other credentials than this process's.
pub fn open_as(cluster: &str, credentials: &Credentials) -> Result<Arc<dyn Store>, StoreError> {
    Ok(Arc::new(RingStore::new(cluster, client::transport_as(credentials))?))
}

/// Opens a store for a role that is starting. Fails only on errors that waiting would not fix, so
/// not if the store is down or has not been set up yet.
pub async fn open_checked(address: &str) -> Result<Arc<dyn Store>, StoreError> {
    let store = open(address)?;
    fail_if_lasting(store.check()).await.map(|()| store)
}

/// As [`open_checked`], but also sets up a new store.
pub async fn open_prepared(address: &str) -> Result<Arc<dyn Store>, StoreError> {
    let store = open(address)?;
    fail_if_lasting(store.prepare()).await.map(|()| store)
}

async fn fail_if_lasting(
    check: impl Future<Output = Result<(), StoreError>>,
) -> Result<(), StoreError> {
    match timeout(CHECK_WAIT, check).await {
        Ok(Err(error)) if !error.is_transient() => Err(error),
        _ => Ok(()),
    }
}

//! Which store an address names.

use std::sync::Arc;
use std::time::Duration;

use epochring_service::access::Credentials;
use epochring_service::http;

use crate::riak::{self, Riak};
use crate::ring::RingStore;
use crate::s3::{self, S3};
use crate::search::Search;
use crate::{Outside, Store, StoreError};

/// A role starts without a store that takes longer, and checks it before its first write.
const CHECK_WAIT: Duration = Duration::from_secs(3);

/// The flag by which a command finds its store.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct ClusterFlag {
    /// The cluster's nodes, of which one is enough, or s3://BUCKET/PREFIX, or riak://HOST:PORT
    #[arg(long, visible_alias = "store", env = "EPOCHRING_CLUSTER", value_name = "URL[,URL]")]
    #[arg(default_value = crate::DEFAULT_CLUSTER, display_order = 999)]
    pub cluster: String,
}

/// Whether an address is that of ring nodes, and not of an outside store.
pub fn is_ring(address: &str) -> bool {
    !address.starts_with(s3::SCHEME) && !riak::is_address(address)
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
    let urls = cluster.split(',').map(|url| http::parse_url(url.trim()).map_err(hint));
    urls.collect::<Result<_, _>>().map_err(StoreError::Unusable)
}

/// The store at `URL[,URL...]`, `s3://bucket/prefix` or `riak://host:port[,host:port...]`. Nothing
/// is contacted until the first call.
pub fn open(address: &str) -> Result<Arc<dyn Store>, StoreError> {
    Ok(crate::search::open(address)?)
}

/// As [`open`], with these settings in the place of the `AWS_*` variables.
pub fn open_with(
    address: &str,
    variables: &[(String, String)],
) -> Result<Arc<dyn Search>, StoreError> {
    if is_ring(address) {
        let credentials = Credentials::current();
        let credentials = credentials.map_err(|it| StoreError::Unusable(format!("{it:#}")))?;
        return Ok(Arc::new(RingStore::new(address, &credentials)?));
    }
    Ok(Arc::new(match riak::is_address(address) {
        true => Outside::new(address, Riak::new(address)?),
        false => Outside::new(address, S3::new(address, variables)?),
    }))
}

/// As [`open`] for a ring, with other credentials than this process's.
pub fn open_as(cluster: &str, credentials: &Credentials) -> Result<Arc<dyn Store>, StoreError> {
    Ok(Arc::new(RingStore::new(cluster, credentials)?))
}

/// For a role that starts. It fails on a store that waiting would not mend, and not on one that
/// is down or that nothing has set up yet.
pub async fn open_checked(address: &str) -> Result<Arc<dyn Store>, StoreError> {
    let store = open(address)?;
    fail_if_lasting(store.outside().map(Outside::check)).await.map(|()| store)
}

/// The same for a role that sets up a store that is new.
pub async fn open_prepared(address: &str) -> Result<Arc<dyn Store>, StoreError> {
    let store = open(address)?;
    fail_if_lasting(store.outside().map(Outside::prepare)).await.map(|()| store)
}

async fn fail_if_lasting(
    check: Option<impl Future<Output = Result<(), StoreError>>>,
) -> Result<(), StoreError> {
    let Some(check) = check else { return Ok(()) };
    match tokio::time::timeout(CHECK_WAIT, check).await {
        Ok(Err(error)) if !error.is_transient() => Err(error),
        _ => Ok(()),
    }
}

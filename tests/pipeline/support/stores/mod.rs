//! The stores that a test can run on: mocks for S3 and Riak, or a real one.

mod front;
mod riak;
mod s3;

use std::sync::Arc;

use epochring_store::Store;

pub use self::front::{Fault, Front};
pub use self::riak::Riak;
pub use self::s3::S3;
use super::{Cluster, SlowLink};

/// An external store that is empty, or else the word that a test is to start a ring.
#[derive(Default)]
pub struct Backing {
    pub address: Option<String>,
    pub variables: Vec<(String, String)>,
    /// That of a mock.
    pub front: Option<Front>,
}

impl Backing {
    pub async fn ring() -> Self {
        Self::default()
    }

    pub async fn s3() -> Self {
        S3::start().await.1
    }

    pub async fn riak() -> Self {
        Riak::start().await.1
    }

    /// A new prefix of `EPOCHRING_TEST_STORE`, with the keys in `AWS_*`.
    pub async fn named() -> Self {
        let given = std::env::var("EPOCHRING_TEST_STORE").expect(
            "EPOCHRING_TEST_STORE is s3://BUCKET or riak://HOST:PORT; see scripts/with-ceph.sh",
        );
        let (place, options) = given.split_at(given.find('?').unwrap_or(given.len()));
        let address =
            format!("{}/test-{:x}{options}", place.trim_end_matches('/'), fastrand::u64(..));
        let of_riak = std::env::vars().filter(|(name, _)| name.starts_with("EPOCHRING_RIAK_"));
        let variables = epochring_store::variables().into_iter().chain(of_riak).collect();
        Self { address: Some(address), variables, front: None }
    }

    pub fn address(&self) -> &str {
        self.address.as_deref().unwrap()
    }

    pub fn env(&self) -> Vec<(&str, &str)> {
        self.variables.iter().map(|(name, value)| (&**name, &**value)).collect()
    }

    pub fn open(&self) -> Arc<dyn Store> {
        epochring_store::open_with(self.address(), &self.variables).unwrap()
    }

    /// Puts a slow link before its first server.
    pub async fn slow_down(&mut self, bytes_per_second: u32) -> SlowLink {
        let endpoint = self.variables.iter_mut().find(|(name, _)| name == "AWS_ENDPOINT");
        let url = endpoint.map(|(_, url)| url).or(self.address.as_mut()).unwrap();
        let server = url.split(['/', ',']).nth(2).unwrap().to_owned();
        let link = SlowLink::to(&server, bytes_per_second).await;
        *url = url.replace(&server, &link.address);
        link
    }

    /// An `epochring up` on it.
    pub async fn up(&self, flags: &[&str]) -> Cluster {
        let store = self.address.as_ref().map(|address| format!("--store={address}"));
        let flags = Vec::from_iter(flags.iter().copied().chain(store.as_deref()));
        Cluster::start_with(&flags, &self.env()).await
    }
}

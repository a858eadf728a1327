//! The archive: Parquet files by type and date, and a log that says how far they reach.
//!
//! Files are staged, then named in the next entry of the `log`, and only then moved to where
//! readers look. The entry also holds the archiver's cursor. So whenever a crash comes, each event
//! is in one visible file, or is read again from the ring.

mod archiver;
mod buffer;
mod footer;
mod layout;
mod log;
mod read;
mod seen;
mod snapshot;
mod write;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ObjectStore};

pub use self::archiver::{Args, EXAMPLES, run};
pub use self::snapshot::{FileQueue, Snapshot};

/// Time for a whole file on a slow line.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(900);

#[derive(Clone)]
pub struct Archive {
    store: Arc<dyn ObjectStore>,
    /// As it was given.
    address: String,
}

impl Archive {
    /// A folder that exists, or `s3://bucket/prefix` with the settings in `AWS_*`.
    pub fn open(address: &str) -> anyhow::Result<Self> {
        let store: Arc<dyn ObjectStore> = match address.split_once("://") {
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                ensure!(!bucket.is_empty(), "{address} names no bucket");
                #[allow(deprecated, reason = "ring is what the rest of epochring uses")]
                let provider = rustls::crypto::ring::default_provider();
                // It fails only if there is one already.
                _ = provider.install_default();
                let timeout = AmazonS3ConfigKey::Client(ClientConfigKey::Timeout);
                let s3 = AmazonS3Builder::from_env()
                    .with_bucket_name(bucket)
                    .with_config(timeout, format!("{}s", REQUEST_TIMEOUT.as_secs()));
                Arc::new(PrefixStore::new(s3.build()?, Path::parse(prefix)?))
            }
            Some(_) => bail!("an archive is a folder, or s3://bucket/prefix, and not {address}"),
            None => {
                let path = std::fs::canonicalize(address);
                let path = path.with_context(|| format!("there is no archive at {address}"))?;
                Arc::new(LocalFileSystem::new_with_prefix(path)?.with_fsync(true))
            }
        };
        Ok(Self { store, address: address.to_owned() })
    }
}

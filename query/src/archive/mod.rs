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

use anyhow::{Context, bail};
use epochring_store::s3::Location;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;

pub use self::archiver::{Args, EXAMPLES, run};
pub use self::snapshot::Snapshot;

/// Long enough to transfer a whole file over a slow link.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(900);

#[derive(Clone)]
pub struct Archive {
    store: Arc<dyn ObjectStore>,
    address: String,
}

impl Archive {
    /// Opens an existing folder, or `s3://bucket/prefix` with the settings in `AWS_*`.
    pub fn open(address: &str) -> anyhow::Result<Self> {
        let store: Arc<dyn ObjectStore> = match address.split_once("://") {
            Some(("s3", _)) => {
                let s3 = Location::new(address, &epochring_store::variables(), REQUEST_TIMEOUT)?;
                Arc::new(PrefixStore::new(s3.client, s3.prefix))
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

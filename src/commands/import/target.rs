//! Picks the relocator for a file: the one that an earlier import of it used, if there was one.

use std::sync::Arc;

use anyhow::bail;
use epochring_blob::{bucket, envelope};
use epochring_relocator::{EventsQuery, Mark};
use epochring_service::output;
use epochring_store::{Lookup, Put, Store};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use crate::destination::Destination;

const FORMAT: u64 = 1;

/// The relocator that an import went to.
#[derive(Serialize, Deserialize)]
struct Noted {
    url: String,
}

/// Where the files of one command go.
pub(super) struct Target {
    /// Those that are running, newest first.
    pub relocators: Vec<Destination>,
    /// Unless a relocator was named.
    pub store: Option<Arc<dyn Store>>,
    pub query: EventsQuery,
    /// Earlier imports do not count.
    pub is_again: bool,
}

impl Target {
    /// Also returns how far the import with this key has come there. Blocks.
    pub fn relocator_for(
        &self,
        key: &str,
        is_file: bool,
    ) -> anyhow::Result<(&Destination, Option<Mark>)> {
        for relocator in &self.relocators {
            if let Some(mark) = relocator.mark(key)? {
                return Ok((relocator, Some(mark)));
            }
        }
        let newest = &self.relocators[0];
        // A relocator that is down cannot say that it knows the key, so the cluster says it.
        if let Some(store) = self.store.as_ref().filter(|_| is_file) {
            let noted =
                Handle::current().block_on(store.get_many(bucket::IMPORTS, &[key.into()]))?.pop();
            let noted = noted.filter(|_| !self.is_again).unwrap_or(Lookup::Missing);
            if let Some(Noted { url }) =
                noted.decode(bucket::IMPORTS, key, |json| envelope::from_json(FORMAT, json))?
                && self.relocators.iter().all(|running| running.url != url)
            {
                bail!(
                    "an earlier import of this file went to the relocator at {}, which does not \
                     answer; start it, or store all of the file with --again",
                    output::printable(&url)
                );
            }
            let json = envelope::to_json(FORMAT, &Noted { url: newest.url.clone() });
            Handle::current().block_on(store.put_many(vec![Put::new(
                bucket::IMPORTS,
                key,
                json,
            )]))?;
        }
        Ok((newest, None))
    }
}

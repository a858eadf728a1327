//! Picks the key and the relocator for a file: those of an earlier import of it, if there was one.

use std::sync::Arc;

use anyhow::bail;
use epochring_blob::{bucket, envelope};
use epochring_protocol::events::{EventsQuery, ResumeToken};
use epochring_service::output;
use epochring_store::{Put, Store};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use super::fingerprint::{Fingerprint, hash_of_name};
use crate::destination::Destination;

const FORMAT: u64 = 1;

/// The relocator that an import went to.
#[derive(Serialize, Deserialize)]
struct ImportRecord {
    url: String,
}

/// Where the files of one command go.
pub struct Target {
    /// Those that are running, newest first.
    pub relocators: Vec<Destination>,
    /// Absent if the user named a relocator.
    pub store: Option<Arc<dyn Store>>,
    pub query: EventsQuery,
    /// `--again`: earlier imports are ignored.
    pub is_again: bool,
}

/// Where one file goes, and how far it has come there.
pub(super) struct Choice<'a> {
    pub key: String,
    pub relocator: &'a Destination,
    pub last: Option<ResumeToken>,
}

impl Target {
    /// `name` is the file's path or URL, which a pipe lacks. Blocks.
    pub(super) fn choose(
        &self,
        name: Option<&str>,
        file: &Fingerprint,
    ) -> anyhow::Result<Choice<'_>> {
        let by_name = file.key_by_name(name, &self.query);
        let by_content = file.keys_by_content(&self.query).filter(|_| name.is_some());
        let (mut earlier, mut free) = (Vec::new(), Vec::new());
        for key in by_content.chain([by_name.clone()]) {
            let found = self.earlier_imports(&key)?;
            free.extend(found.is_empty().then_some(key));
            earlier.extend(found);
        }
        for key in name.iter().flat_map(|name| file.keys_by_former_names(name, &self.query)) {
            earlier.extend(self.earlier_imports(&key)?);
        }
        // An import of the same name with other content is chosen too, so that the transfer can
        // tell the user that the file has changed.
        let rank = |choice: &Choice<'_>| {
            let token = choice.last.as_ref()?;
            let has_its_name = choice.key == by_name || token.name == hash_of_name(name);
            (file.matches(token) || has_its_name)
                .then(|| (file.matches(token), has_its_name, token.position))
        };
        if let Some(best) = earlier.into_iter().filter(|it| rank(it).is_some()).max_by_key(rank) {
            return Ok(best);
        }
        let (key, newest) = (free.first().unwrap_or(&by_name).clone(), &self.relocators[0]);
        if let Some(store) = self.store.as_ref().filter(|_| name.is_some()) {
            if !self.is_again {
                self.check_none_is_down(&**store, &free)?;
            }
            let json = envelope::to_json(FORMAT, &ImportRecord { url: newest.url.clone() });
            let put = Put::new(bucket::IMPORTS, &key, json);
            Handle::current().block_on(store.put_many(vec![put]))?;
        }
        Ok(Choice { key, relocator: newest, last: None })
    }

    /// What each relocator has under a key.
    fn earlier_imports(&self, key: &str) -> anyhow::Result<Vec<Choice<'_>>> {
        let mut found = Vec::new();
        for relocator in &self.relocators {
            let choice = |token| Choice { key: key.to_owned(), relocator, last: Some(token) };
            found.extend(relocator.resume_token(key)?.map(choice));
        }
        Ok(found)
    }

    /// Only the relocator of an import has its resume token. So the store records which relocator
    /// that was, and the file is refused while that one is down.
    fn check_none_is_down(&self, store: &dyn Store, keys: &[String]) -> anyhow::Result<()> {
        let records = Handle::current().block_on(store.get_many(bucket::IMPORTS, keys))?;
        for (key, record) in keys.iter().zip(records) {
            if let Some(ImportRecord { url }) =
                record.decode(bucket::IMPORTS, key, |json| envelope::from_json(FORMAT, json))?
                && self.relocators.iter().all(|running| running.url != url)
            {
                bail!(
                    "an earlier import of this file went to the relocator at {}, which does not \
                     answer; start it, or store all of the file with --again",
                    output::printable(&url)
                );
            }
        }
        Ok(())
    }
}

//! Makes a new version of a substream when its command's file changes.
//!
//! A companion acts only once on each change that it sees. So in the middle of a rollout, a
//! companion that still has the old file does not revert the version. It sheds the substream until
//! it has the new file.

use std::collections::HashMap;
use std::path::Path;

use epochring_runtime::task::block_in_place;
use epochring_store::{Store, StoreError};
use epochring_substreams::{CommandFile, History, Program, Registry};

/// For each substream, its command and that file's SHA-256 at the last check.
#[derive(Default)]
pub(crate) struct CommandWatch(HashMap<String, (String, String)>);

impl CommandWatch {
    /// Returns whether it has added a version.
    pub async fn check(
        &mut self,
        folder: Option<&Path>,
        registry: &mut Registry,
        store: &dyn Store,
    ) -> Result<bool, StoreError> {
        let Some(folder) = folder else { return Ok(false) };
        let (mut seen, mut has_added) = (HashMap::new(), false);
        for history in Vec::from_iter(registry.histories().flatten()) {
            let Program::Command(name) = &history.latest().definition.program else { continue };
            // A file that cannot be read is reported when the substream runs.
            let Ok(file) = block_in_place(|| CommandFile::read(&folder.join(name))) else {
                continue;
            };
            let before = self.0.get(history.name()).filter(|(command, _)| command == name);
            if is_new(&file, before.map(|(_, sha256)| sha256), &history) {
                let number = registry.add_changed_command(store, &history, &file).await?;
                tracing::info!("{name} has changed, so {} is now version {number}", history.name());
                has_added = true;
            }
            seen.insert(history.name().to_owned(), (name.clone(), file.sha256));
        }
        self.0 = seen;
        Ok(has_added)
    }
}

fn is_new(file: &CommandFile, before: Option<&String>, history: &History) -> bool {
    let latest = history.latest();
    match (&latest.definition.command_sha256, before) {
        (Some(named), _) if *named == file.sha256 => false,
        (_, Some(before)) => *before != file.sha256,
        // A version that was added for a change of the file starts one second after that change.
        (Some(_), None) => file.changed + 1 >= latest.from,
        (None, None) => file.changed > latest.from,
    }
}

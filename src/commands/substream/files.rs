//! Definitions in TOML files: a table for each substream, whose keys are the flags of `add`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use epochring_service::settings;
use epochring_substreams::Registry;

use super::draft::{DefinitionFlags, Draft};

const FILE_BYTES_MAX: u64 = 4 << 20;

/// All definitions in some files, and in the `.toml` files of some folders, by name. Blocks.
pub(in crate::commands) fn read(paths: &[PathBuf]) -> anyhow::Result<BTreeMap<String, Draft>> {
    let (mut drafts, mut origins) = (BTreeMap::new(), BTreeMap::new());
    for given in paths {
        for path in files_at(given).with_context(|| format!("cannot read {}", given.display()))? {
            let (file, folder) = (path.display().to_string(), path.parent().unwrap_or(&path));
            let text = load(&path).with_context(|| format!("cannot read {file}"))?;
            let tables: BTreeMap<String, DefinitionFlags> = settings::parse_toml(&file, &text)?;
            for (name, mut flags) in tables {
                flags.wasm = flags.wasm.map(|path| folder.join(path));
                let place = || format!("{file}, in [{}]", name.escape_debug());
                let draft = flags.draft().with_context(place)?;
                Registry::check_name(&name).context(file.clone())?;
                if let Some(other) = origins.insert(name.clone(), file.clone()) {
                    bail!("{name} is defined both in {other} and in {file}");
                }
                drafts.insert(name, draft);
            }
        }
    }
    ensure!(!drafts.is_empty(), "no substream is defined there; each is a table such as [errors]");
    Ok(drafts)
}

fn files_at(path: &Path) -> std::io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    for entry in path.read_dir()? {
        let (name, file) = entry.map(|it| (it.file_name(), it.path()))?;
        let is_toml = file.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml"));
        files.extend((is_toml && !name.as_encoded_bytes().starts_with(b".")).then_some(file));
    }
    files.sort();
    Ok(files)
}

fn load(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= FILE_BYTES_MAX, "it is over {} MiB", FILE_BYTES_MAX >> 20);
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| anyhow!("it is not UTF-8, as TOML must be; save it as that"))?;
    // A checkout's line endings must not make a new version.
    Ok(text.replace("\r\n", "\n"))
}

//! Definitions in TOML files: a table for each substream, whose keys are the flags of `add`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use bytesize::ByteSize;
use epochring_protocol::time::parse_duration;
use epochring_service::settings;
use epochring_substreams::{Per, Registry};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::draft::{DefinitionFlags, Draft, LimitFlags};
use crate::commands::FilterFlags;

const FILE_BYTES_MAX: u64 = 4 << 20;

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a table such as [errors], named for its substream"
)]
struct Entry {
    jq: Option<String>,
    wasm: Option<PathBuf>,
    command: Option<String>,
    per: Option<Per>,
    #[serde(deserialize_with = "tags")]
    r#type: Vec<String>,
    #[serde(deserialize_with = "tags")]
    subtype: Vec<String>,
    #[serde(deserialize_with = "tags")]
    dc: Vec<String>,
    #[serde(alias = "cpu-limit", deserialize_with = "time")]
    cpu_limit: Option<Duration>,
    #[serde(alias = "time-limit", deserialize_with = "time")]
    time_limit: Option<Duration>,
    #[serde(alias = "memory-limit", deserialize_with = "size")]
    memory_limit: Option<ByteSize>,
    #[serde(alias = "stack-limit", deserialize_with = "size")]
    stack_limit: Option<ByteSize>,
    #[serde(alias = "result-limit", deserialize_with = "size")]
    result_limit: Option<ByteSize>,
    #[serde(alias = "queue-limit")]
    queue_limit: Option<u64>,
}

fn text<E: Error>(value: Value) -> Result<String, E> {
    match value {
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        other => {
            Err(E::custom(format_args!("expected text in quotes, not a {}", other.type_str())))
        }
    }
}

fn tags<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    match Value::deserialize(input)? {
        Value::Array(items) => items.into_iter().map(text).collect(),
        single => Ok(vec![text(single)?]),
    }
}

fn time<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    parse_duration(&text(Value::deserialize(input)?)?).map(Some).map_err(Error::custom)
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<ByteSize>, D::Error> {
    text(Value::deserialize(input)?)?.parse().map(Some).map_err(Error::custom)
}

impl Entry {
    fn into_flags(self, folder: &Path) -> DefinitionFlags {
        DefinitionFlags {
            jq: self.jq,
            wasm: self.wasm.map(|path| folder.join(path)),
            command: self.command,
            per: self.per,
            filter: FilterFlags { types: self.r#type, subtypes: self.subtype, dcs: self.dc },
            limits: LimitFlags {
                cpu_limit: self.cpu_limit,
                time_limit: self.time_limit,
                memory_limit: self.memory_limit,
                stack_limit: self.stack_limit,
                result_limit: self.result_limit,
                queue_limit: self.queue_limit,
            },
        }
    }
}

/// All definitions in some files, and in the `.toml` files of some folders, by name. Blocks.
pub(in crate::commands) fn read(paths: &[PathBuf]) -> anyhow::Result<BTreeMap<String, Draft>> {
    let (mut drafts, mut origins) = (BTreeMap::new(), BTreeMap::new());
    for given in paths {
        for path in files_at(given).with_context(|| format!("cannot read {}", given.display()))? {
            let (file, folder) = (path.display().to_string(), path.parent().unwrap_or(&path));
            let text = load(&path).with_context(|| format!("cannot read {file}"))?;
            for (name, entry) in settings::parse_toml::<BTreeMap<String, Entry>>(&file, &text)? {
                let draft = entry.into_flags(folder).draft();
                let draft =
                    draft.with_context(|| format!("{file}, in [{}]", name.escape_debug()))?;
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
    let mut files =
        path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    let is_hidden =
        |file: &Path| file.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"."));
    files.retain(|file| {
        file.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml")) && !is_hidden(file)
    });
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

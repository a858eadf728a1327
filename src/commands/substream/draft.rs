//! A substream's definition as a user writes it, in flags or in a TOML table with the same keys.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use bytesize::ByteSize;
use epochring_blob::TagFilter;
use epochring_protocol::time::parse_duration;
use epochring_substreams::{Definition, LimitOverrides, Module, Per, Program};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

#[derive(Debug, Default, clap::Args, Deserialize)]
#[command(group = clap::ArgGroup::new("program"))]
#[serde(default, deny_unknown_fields)]
#[serde(expecting = "a table such as [errors], named for its substream")]
pub(super) struct DefinitionFlags {
    /// A jq program. It also sees $epoch, $dc, $type and $subtype
    #[arg(long, value_name = "PROGRAM", allow_hyphen_values = true, group = "program")]
    jq: Option<String>,

    /// A WASI command module, which reads events and prints results as JSON lines
    #[arg(long, value_name = "FILE", group = "program")]
    pub wasm: Option<PathBuf>,

    /// A program in the companions' --commands folder, which does the same
    #[arg(long, value_name = "NAME", group = "program")]
    command: Option<String>,

    /// Run jq once for each event, or for each chunk on the array of its events [default: event]
    #[arg(long, value_name = "event|chunk")]
    per: Option<Per>,

    /// Only events that match this search query. With no program, they are the results
    #[arg(long, value_name = "QUERY", allow_hyphen_values = true)]
    search: Option<String>,
    /// Only events of this type. May be repeated
    #[arg(long = "type", value_name = "TYPE")]
    #[serde(rename = "type", deserialize_with = "tags")]
    types: Vec<String>,

    /// Only events of this subtype. May be repeated
    #[arg(long = "subtype", value_name = "SUBTYPE")]
    #[serde(rename = "subtype", deserialize_with = "tags")]
    subtypes: Vec<String>,

    /// Only events of this DC. May be repeated
    #[arg(long = "dc", value_name = "DC")]
    #[serde(rename = "dc", deserialize_with = "tags")]
    dcs: Vec<String>,

    /// Processor time on one chunk [usually 1s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = "Limits")]
    #[serde(alias = "cpu-limit", deserialize_with = "time")]
    cpu_limit: Option<Duration>,

    /// Elapsed time on one chunk [usually 4s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = "Limits")]
    #[serde(alias = "time-limit", deserialize_with = "time")]
    time_limit: Option<Duration>,

    /// Memory [usually 512MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    #[serde(alias = "memory-limit", deserialize_with = "size")]
    memory_limit: Option<ByteSize>,

    /// The stack of a jq program or a module [usually 64MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    #[serde(alias = "stack-limit", deserialize_with = "size")]
    stack_limit: Option<ByteSize>,

    /// One chunk's result, compressed [usually 500KB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    #[serde(alias = "result-limit", deserialize_with = "size")]
    result_limit: Option<ByteSize>,

    /// Chunks that may wait for it on one companion [usually 16384]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    #[serde(alias = "queue-limit")]
    queue_limit: Option<u64>,
}

fn text<E: Error>(value: Value) -> Result<String, E> {
    match value {
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        other => Err(E::custom(format!("expected text in quotes, not a {}", other.type_str()))),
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

/// A definition that has been checked, and is not yet in a cluster.
pub(in crate::commands) struct Draft {
    pub definition: Definition,
    /// The WebAssembly module that the definition names.
    pub module: Option<Module>,
}

impl DefinitionFlags {
    fn limits(&self) -> LimitOverrides {
        let sizes = [self.memory_limit, self.stack_limit, self.result_limit];
        LimitOverrides::new([self.cpu_limit, self.time_limit], sizes, self.queue_limit)
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self { jq: None, wasm: None, command: None, per: None, search: None, .. })
            && [&self.types, &self.subtypes, &self.dcs].iter().all(|tags| tags.is_empty())
            && self.limits().is_empty()
    }

    /// Blocks.
    pub fn draft(self) -> anyhow::Result<Draft> {
        let (limits, per) = (self.limits(), self.per.unwrap_or(Per::Event));
        let (program, module) = match (self.jq, self.wasm, self.command) {
            (Some(code), None, None) => (Program::Jq(code), None),
            (None, None, Some(name)) => (Program::Command(name), None),
            (None, Some(path), None) => {
                let module =
                    load(&path).with_context(|| format!("cannot use {}", path.display()))?;
                (module.program(), Some(module))
            }
            (None, None, None) if self.search.is_some() => (Program::Jq(".".into()), None),
            _ => bail!("a substream has one program: jq, wasm or command"),
        };
        let filter = TagFilter { dcs: self.dcs, types: self.types, subtypes: self.subtypes };
        let search = self.search.unwrap_or_default().parse()?;
        let definition = Definition {
            filter,
            search,
            per,
            program,
            limits,
            command_sha256: None,
            summarize: None,
        };
        definition.check().map_err(anyhow::Error::msg)?;
        Ok(Draft { definition, module })
    }
}

fn load(path: &Path) -> anyhow::Result<Module> {
    let mut bytes = Vec::new();
    File::open(path)?.take(Module::BYTES_MAX as u64 + 1).read_to_end(&mut bytes)?;
    Module::check(bytes).map_err(anyhow::Error::msg)
}

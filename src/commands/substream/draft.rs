//! A definition as flags give it, checked and not yet in any cluster.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use bytesize::ByteSize;
use epochring_blob::TagFilter;
use epochring_protocol::time::parse_duration;
use epochring_substreams::{Definition, LimitOverrides, Module, Per, Program};

use crate::commands::FilterFlags;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("program"))]
pub(super) struct DefinitionFlags {
    /// A jq program. It also sees $epoch, $dc, $type and $subtype
    #[arg(long, value_name = "PROGRAM", allow_hyphen_values = true, group = "program")]
    pub jq: Option<String>,

    /// A WASI command module, which reads events and prints results as JSON lines
    #[arg(long, value_name = "FILE", group = "program")]
    pub wasm: Option<PathBuf>,

    /// A program in the companions' --commands folder, which does the same
    #[arg(long, value_name = "NAME", group = "program")]
    pub command: Option<String>,

    /// Run jq once for each event, or for each chunk on the array of its events [default: event]
    #[arg(long, value_name = "event|chunk")]
    pub per: Option<Per>,

    #[command(flatten)]
    pub filter: FilterFlags,

    #[command(flatten)]
    pub limits: LimitFlags,
}

#[derive(Debug, clap::Args)]
pub(super) struct LimitFlags {
    /// Processor time on one chunk [usually 1s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = "Limits")]
    pub cpu_limit: Option<Duration>,

    /// Elapsed time on one chunk [usually 4s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = "Limits")]
    pub time_limit: Option<Duration>,

    /// Memory [usually 512MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub memory_limit: Option<ByteSize>,

    /// The stack of a jq program or a module [usually 64MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub stack_limit: Option<ByteSize>,

    /// One chunk's result, compressed [usually 500KB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub result_limit: Option<ByteSize>,

    /// Chunks that may wait for it on one companion [usually 16384]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    pub queue_limit: Option<u64>,
}

pub(in crate::commands) struct Draft {
    pub definition: Definition,
    /// The one that the definition names.
    pub module: Option<Module>,
}

impl LimitFlags {
    fn asked(&self) -> LimitOverrides {
        let sizes = [self.memory_limit, self.stack_limit, self.result_limit];
        LimitOverrides::new([self.cpu_limit, self.time_limit], sizes, self.queue_limit)
    }
}

impl DefinitionFlags {
    pub fn is_empty(&self) -> bool {
        matches!(self, Self { jq: None, wasm: None, command: None, per: None, .. })
            && TagFilter::from(self.filter.clone()) == TagFilter::default()
            && self.limits.asked().is_empty()
    }

    /// Blocks.
    pub fn draft(self) -> anyhow::Result<Draft> {
        let (program, module) = match (self.jq, self.wasm, self.command) {
            (Some(code), None, None) => (Program::Jq(code), None),
            (None, None, Some(name)) => (Program::Command(name), None),
            (None, Some(path), None) => {
                let module =
                    load(&path).with_context(|| format!("cannot use {}", path.display()))?;
                (module.program(), Some(module))
            }
            _ => bail!("a substream has one program: jq, wasm or command"),
        };
        let limits = self.limits.asked();
        let (filter, per) = (self.filter.into(), self.per.unwrap_or(Per::Event));
        let definition =
            Definition { filter, per, program, limits, command_sha256: None, summarize: None };
        definition.check().map_err(anyhow::Error::msg)?;
        Ok(Draft { definition, module })
    }
}

fn load(path: &Path) -> anyhow::Result<Module> {
    let mut bytes = Vec::new();
    File::open(path)?.take(Module::BYTES_MAX as u64 + 1).read_to_end(&mut bytes)?;
    Module::check(bytes).map_err(anyhow::Error::msg)
}

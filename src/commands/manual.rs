//! `epochring completions` and `epochring man`, which are made from the same text as `--help`.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, ensure};
use clap_complete::Shell;
use epochring_runtime::files;
use epochring_service::output;

use crate::query_program;

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  epochring completions bash > ~/.local/share/bash-completion/completions/epochring")]
pub struct Completions {
    /// The shell that will read them
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut program: clap::Command) -> anyhow::Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut program, "epochring", &mut script);
        output::bytes(&script)
    }
}

#[derive(Debug, clap::Args)]
pub struct Man {
    /// Where they go, such as ~/.local/share/man/man1
    dir: PathBuf,
}

impl Man {
    pub fn run(self, program: clap::Command) -> anyhow::Result<()> {
        (files::create_folder(&self.dir)
            .and_then(|()| clap_mangen::generate_to(program, &self.dir)))
        .with_context(|| format!("cannot write the pages to {}", self.dir.display()))?;
        if let Some(other) = query_program::find()? {
            let status = Command::new(other).arg("man").arg(&self.dir).status();
            ensure!(status?.success(), "the query program could not write its pages");
        }
        Ok(())
    }
}

//! Finds and runs `epochring-query`, which is a separate program because it is slow to build.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, ensure};
use epochring_service::daemon::CommonFlags;

const NAME: &str = "epochring-query";

/// Names the program, or is `none`.
const VARIABLE: &str = "EPOCHRING_QUERY_PROGRAM";

/// Whatever follows the command, `--help` included, is for the other program to read.
#[derive(Debug, clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    /// Passed on to epochring-query: put --help after the command to see them
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Args {
    /// Becomes that program, so that signals and the exit code are its own.
    pub fn hand_over(self, command: &str, common: &CommonFlags) -> anyhow::Result<()> {
        let program = require(command)?;
        let mut other = Command::new(&program);
        // Its usage then shows the command as it was typed.
        other.arg0("epochring").envs(common.variables()).arg(command).args(self.arguments);
        Err(other.exec()).with_context(|| format!("cannot run {}", program.display()))
    }
}

/// The program's path, or an error that says how to install it.
pub fn require(command: &str) -> anyhow::Result<PathBuf> {
    find()?.with_context(|| {
        format!(
            "`{command}` needs the program {NAME}, which is neither beside this one nor on the \
             PATH; in a checkout, build it with `cargo build --release -p {NAME}`, or install it \
             with `cargo install --locked --path query`"
        )
    })
}

/// The one that is named, or else the one beside this program, or else one on the `PATH`.
pub fn find() -> anyhow::Result<Option<PathBuf>> {
    if let Some(named) = std::env::var_os(VARIABLE).map(PathBuf::from) {
        let is_off = named.as_os_str() == "none";
        ensure!(is_off || named.is_file(), "{VARIABLE} is {}, which is no file", named.display());
        return Ok((!is_off).then_some(named));
    }
    let beside = std::env::current_exe().ok().map(|own| own.with_file_name(NAME));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&path).map(|dir| dir.join(NAME));
    Ok(beside.into_iter().chain(on_path).find(|candidate| candidate.is_file()))
}

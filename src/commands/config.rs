//! `epochring config check`: what a role would refuse in a file, before it is started.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::FromArgMatches;
use epochring_companion::CompanionConfig;
use epochring_console::ConsoleConfig;
use epochring_relocator::RelocatorConfig;
use epochring_service::daemon::CHECK_FLAG;
use epochring_service::flags::ClientFlags;
use epochring_service::output;
use epochring_service::settings::{File, ROLES};
use epochring_shipper::agent::AgentConfig;
use epochring_storage_node::NodeConfig;

use super::{print, up};
use crate::query_program;

const QUERY_ROLES: [&str; 2] = ["serve", "archive"];

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Name each unknown or wrong setting in a file, with its line
    Check {
        /// The file that a role gets with --config
        file: PathBuf,

        /// Check it for this role [default: each that it has a table for, or else the one it fits best]
        #[arg(long, value_parser = ROLES)]
        role: Option<String>,
    },
}

pub fn run(command: Command, program: clap::Command) -> anyhow::Result<()> {
    let Command::Check { file: path, role } = command;
    let (file, is_ours) = (File::read(&path)?, |role: &&str| !QUERY_ROLES.contains(role));
    let mut roles = match &role {
        Some(role) => vec![role.as_str()],
        None => Vec::from_iter(ROLES.into_iter().filter(|role| file.roles().any(|it| it == *role))),
    };
    let is_guess = roles.is_empty();
    if is_guess {
        // `up` has few settings of its own, and is the last guess.
        let all = ROLES[1..].iter().chain(&ROLES[..1]).copied().filter(is_ours);
        roles.extend(all.min_by_key(|role| file.mistakes(&program, role).len()));
    }
    let (ours, others): (Vec<_>, Vec<_>) = roles.iter().copied().partition(is_ours);
    let mistakes = BTreeSet::from_iter(ours.iter().flat_map(|role| file.mistakes(&program, role)));
    mistakes.iter().for_each(|(_, text)| print::note(text));
    if !mistakes.is_empty() {
        let count = output::count(mistakes.len() as u64, "mistake");
        ensure!(!is_guess, "{} has {count} for {}; --role names another", path.display(), roles[0]);
        bail!("{} has {count}", path.display());
    }
    for role in ours {
        admit(&file, program.clone(), role)
            .with_context(|| format!("{}, for {role}", path.display()))?;
    }
    others.into_iter().try_for_each(|role| ask_the_query_program(&path, role))?;
    output::note(format_args!("{} is good for {}", path.display(), roles.join(", ")));
    Ok(())
}

fn admit(file: &File, program: clap::Command, role: &str) -> anyhow::Result<()> {
    let matches = file.apply(program, role)?.try_get_matches_from(["epochring", role])?;
    let own = matches.subcommand_matches(role).context("it is no command")?;
    ClientFlags::from_arg_matches(&matches)?.load()?.adopt();
    let gate = match role {
        "up" => up::Args::from_arg_matches(own)?.admit(),
        "node" => NodeConfig::from_arg_matches(own)?.admit(),
        "companion" => CompanionConfig::from_arg_matches(own)?.admit(),
        "relocator" => RelocatorConfig::from_arg_matches(own)?.admit(),
        "agent" => AgentConfig::from_arg_matches(own)?.admit(),
        "console" => ConsoleConfig::from_arg_matches(own)?.admit(),
        _ => bail!("it is no role"),
    };
    gate.map(drop)
}

fn ask_the_query_program(path: &Path, role: &str) -> anyhow::Result<()> {
    let mut other = std::process::Command::new(query_program::require(role)?);
    let status = other.args([role, CHECK_FLAG, "--config"]).arg(path).status();
    ensure!(status.context("cannot run the query program")?.success(), "[{role}] is wrong");
    Ok(())
}

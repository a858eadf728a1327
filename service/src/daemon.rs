//! What `up` and the roles have in common.

use std::path::PathBuf;
use std::pin::Pin;

use tokio_util::sync::CancellationToken;

use crate::{settings, shutdown};

/// Tells a daemon to stop when its standard input ends.
pub const FOLLOW_PARENT_FLAG: &str = "--stop-with-stdin";

/// A role at work. An `async fn` would be compiled in the binary's crate, which is built for size.
pub type Running = Pin<Box<dyn Future<Output = anyhow::Result<()>>>>;

/// A role's own settings, with the flags that every role has.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Daemon<T: clap::Args> {
    #[command(flatten)]
    #[allow(missing_docs, reason = "a comment here would be part of the help")]
    pub settings: T,

    /// A TOML file whose keys are these flags. Flags and the environment outrank it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl<T: clap::Args> Daemon<T> {
    /// Runs `role` with a token that tells it when to stop.
    pub async fn run<F: Future<Output = anyhow::Result<()>>>(
        self,
        role: impl FnOnce(T, CancellationToken) -> F,
    ) -> anyhow::Result<()> {
        let stop = shutdown::on_signal()?;
        if self.stop_with_stdin {
            shutdown::on_end_of_stdin(&stop);
        }
        role(self.settings, stop).await
    }
}

/// Parses twice, since the first pass may name a file that holds the defaults for the second.
pub fn parse<C: clap::Parser>() -> anyhow::Result<C> {
    let mut command = C::command();
    if let Ok(first_pass) = command.clone().ignore_errors(true).try_get_matches()
        && let Some((name, arguments)) = first_pass.subcommand()
        && let Ok(Some(path)) = arguments.try_get_one::<PathBuf>("config")
        && let Some(daemon) = command.find_subcommand_mut(name)
    {
        *daemon = settings::apply_file(daemon.clone(), path)?;
    }
    Ok(C::from_arg_matches(&command.get_matches())?)
}

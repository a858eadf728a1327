//! Start-up code that `up` and every role share: common flags, settings files, logging and signals.

use std::ffi::OsString;
use std::path::PathBuf;
use std::pin::Pin;

use epochring_protocol::credentials::{CA_VARIABLE, Credentials, TOKEN_FILE_VARIABLE};
use epochring_runtime::memory;
use tokio_util::sync::CancellationToken;

use crate::flags::ClientFlags;
use crate::{settings, shutdown};

const LOG_VARIABLE: &str = "EPOCHRING_LOG";

/// Tells a daemon to stop when its standard input ends.
pub const FOLLOW_PARENT_FLAG: &str = "--stop-with-stdin";

/// Tells a daemon to end once it has read its settings.
pub const CHECK_FLAG: &str = "--check-settings";

/// A running role. It is boxed because an `async fn` would be compiled in the binary's crate, which
/// is optimized for size.
pub type Running = Pin<Box<dyn Future<Output = anyhow::Result<()>>>>;

/// The flags that every command of both programs has.
#[derive(Debug, Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct CommonFlags {
    /// What to log: error, warn, info or debug
    #[arg(long, global = true, env = LOG_VARIABLE, value_name = "LEVEL")]
    #[arg(default_value = "info", display_order = 1000)]
    pub log: tracing::Level,

    #[command(flatten)]
    pub client: ClientFlags,
}

impl CommonFlags {
    /// Gives every client of this process the token and the authority.
    pub fn adopt_credentials(&self) -> anyhow::Result<()> {
        self.client.load().map(Credentials::adopt)
    }

    /// The variables by which a child process gets them.
    pub fn variables(&self) -> impl Iterator<Item = (&'static str, OsString)> {
        let ClientFlags { token_file, tls_ca } = self.client.clone();
        let paths = [(TOKEN_FILE_VARIABLE, token_file), (CA_VARIABLE, tls_ca)].into_iter();
        let paths = paths.filter_map(|(name, path)| Some((name, path?.into())));
        paths.chain([(LOG_VARIABLE, self.log.as_str().into())])
    }
}

/// A role's own settings, with the flags that every role has.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Daemon<T: clap::Args> {
    #[command(flatten)]
    pub settings: T,

    /// A TOML file whose keys are these flags. Flags and the environment outrank it
    #[arg(long, value_name = "FILE", help_heading = None)]
    config: Option<PathBuf>,

    #[arg(long, hide = true)]
    stop_with_stdin: bool,

    #[arg(long, hide = true)]
    check_settings: bool,
}

impl<T: clap::Args> Daemon<T> {
    /// Runs `role` with a token that tells it when to stop.
    pub async fn run<F: Future<Output = anyhow::Result<()>>>(
        self,
        role: impl FnOnce(T, CancellationToken) -> F,
    ) -> anyhow::Result<()> {
        if self.check_settings {
            return Ok(());
        }
        let stop = shutdown::on_signal()?;
        if self.stop_with_stdin {
            shutdown::on_end_of_stdin(stop.clone());
        }
        memory::trim_now_and_then()?;
        role(self.settings, stop).await
    }
}

/// Parses twice, since the first pass may name a file that holds the defaults for the second.
pub fn parse<C: clap::Parser>() -> anyhow::Result<C> {
    let mut command = C::command();
    if let Ok(first_pass) = command.clone().ignore_errors(true).try_get_matches()
        && let Some((name, arguments)) = first_pass.subcommand()
        && let Ok(Some(path)) = arguments.try_get_one::<PathBuf>("config")
    {
        command = settings::File::read(path)?.apply(command, name)?;
    }
    Ok(C::from_arg_matches(&command.get_matches())?)
}

//! What `up` and the roles have in common.

use std::path::PathBuf;

use epochring_service::shutdown;
use tokio_util::sync::CancellationToken;

/// Tells a daemon to stop when its standard input ends.
pub const FOLLOW_PARENT_FLAG: &str = "--stop-with-stdin";

#[derive(Debug, clap::Args)]
pub struct Daemon<T: clap::Args> {
    #[command(flatten)]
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

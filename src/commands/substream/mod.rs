//! `epochring substream`

mod backfill;
pub(super) mod draft;
pub(super) mod files;
mod publish;
mod sample;
mod show;
mod test;

use std::sync::Arc;

use epochring_monitoring::Catalog;
use epochring_protocol::time;
use epochring_service::output;
use epochring_store::Store;
use epochring_substreams::Registry;

use super::{ClusterFlag, ReportFlags, Target};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add a substream, or give one a new version. It runs from this second on
    Add(Box<publish::AddArgs>),
    /// Add or change the substreams that TOML files define
    Apply(publish::ApplyArgs),
    /// Run a definition here, on a file or on the last minute, without adding it
    #[command(after_help = time::HELP)]
    Test(Box<test::Args>),
    /// List the substreams
    List(ReportFlags),
    /// Show a substream's versions, and its state on the companions
    Show {
        /// The substream
        name: String,
        #[command(flatten)]
        flags: ReportFlags,
    },
    /// Store the results of a substream's newest version for a past range
    #[command(after_help = time::HELP)]
    Backfill(backfill::Args),
    /// Remove a substream
    Remove(Target),
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(args) => publish::add(*args).await,
        Command::Apply(args) => publish::apply(args).await,
        Command::Test(args) => test::run(*args).await,
        Command::List(flags) => show::list(&flags).await,
        Command::Show { name, flags } => show::show(&name, &flags).await,
        Command::Backfill(args) => backfill::run(args).await,
        Command::Remove(Target { name, cluster }) => {
            Registry::check_name(&name)?;
            Catalog::open(&cluster.cluster)?.check_unread(&name).await?;
            let (store, mut registry) = open(&cluster).await?;
            registry.remove(&*store, &name).await?;
            output::note(format_args!("removed {name}"));
            Ok(())
        }
    }
}

async fn open(cluster: &ClusterFlag) -> anyhow::Result<(Arc<dyn Store>, Registry)> {
    let store = epochring_store::open(&cluster.cluster)?;
    let registry = Registry::read(&*store).await?;
    Ok((store, registry))
}

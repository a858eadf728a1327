//! `epochring-query`: SQL over stored events, and their archive in Parquet.
//!
//! `epochring sql` and `epochring archive` run this program, and `epochring up` runs its server.
//! The `engine` gives a query to `plan`, which finds the stored fields of each `table` and makes a
//! DataFusion plan. `render` formats the resulting rows.

mod archive;
mod engine;
mod error;
mod functions;
mod plan;
mod render;
mod run;
mod serve;
mod sql;
mod table;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;
use epochring_runtime::memory;
use epochring_service::daemon::{self, CommonFlags, Daemon};
use epochring_service::{log, output};

#[global_allocator]
static ALLOCATOR: memory::BySize = memory::BySize;

/// SQL over the events of epochring, and their archive in Parquet.
#[derive(Debug, clap::Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: CommonFlags,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Ask a question of the stored events in SQL
    #[command(after_help = sql::EXAMPLES)]
    Sql(sql::Args),
    /// Keep events for good, as Parquet in a folder or on S3
    #[command(after_help = archive::EXAMPLES)]
    Archive(Daemon<archive::Args>),
    /// Answer SQL over HTTP, for consoles and programs
    Serve(Daemon<serve::Args>),
    #[command(hide = true)]
    Man { dir: PathBuf },
}

fn main() -> ExitCode {
    memory::keep_freed_buffers();
    output::exit_code(run())
}

fn run() -> anyhow::Result<()> {
    let cli: Cli = daemon::parse()?;
    let source = if matches!(cli.command, Command::Serve(_)) { "query" } else { "epochring" };
    log::init(source.into(), cli.common.log);
    cli.common.adopt_credentials()?;
    // Queries have threads of their own, so this one is always free to stop them.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        match cli.command {
            Command::Sql(args) => sql::run(args).await,
            Command::Archive(archiver) => archiver.run(archive::run).await,
            Command::Man { dir } => write_man_pages(&dir),
            Command::Serve(server) => {
                // `config check` ends inside `run`, so the settings are checked before it.
                let gate = server.settings.gate.open_for(server.settings.listen)?;
                server.run(|args, stop| serve::run(args, gate, stop)).await
            }
        }
    });
    runtime.shutdown_background();
    outcome
}

/// The pages for `sql` and `archive` replace those of `epochring`, which does not know their flags.
fn write_man_pages(dir: &Path) -> anyhow::Result<()> {
    let mut program = Cli::command().name("epochring").disable_help_subcommand(true);
    program.build();
    for command in program.get_subcommands().filter(|command| !command.is_hide_set()).cloned() {
        let command = match command.get_name() {
            "serve" => command.display_name("epochring-query").bin_name("epochring-query serve"),
            _ => command,
        };
        let written = clap_mangen::Man::new(command).generate_to(dir);
        written.with_context(|| format!("cannot write the pages to {}", dir.display()))?;
    }
    Ok(())
}

//! The `epochring` command: argument parsing and wiring, with a module for each command.

mod commands;
mod pace;
mod query_program;

use std::process::ExitCode;

use clap::CommandFactory;
use epochring_companion::CompanionConfig;
use epochring_console::ConsoleConfig;
use epochring_relocator::RelocatorConfig;
use epochring_runtime::memory;
use epochring_service::daemon::{self, CommonFlags, Daemon};
use epochring_service::{log, output};
use epochring_shipper::agent::{self, AgentConfig};
use epochring_storage_node::NodeConfig;

use crate::commands::{
    alert, bench, cluster, config, cursor, graph, import, index, manual, read, run, search, send,
    sink, substream, tail, token, up,
};

/// An event pipeline: it stores events in three copies, and runs your transforms (substreams) on them.
#[derive(Debug, clap::Parser)]
#[command(version, after_help = "Start with `epochring up --demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: CommonFlags,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Run a whole cluster on this machine
    Up(Box<Daemon<up::Args>>),
    /// Send JSON or MessagePack events as they come, from a file or standard input
    Send(send::Args),
    /// Store files of events, tables and logs, filed by their timestamps
    Import(Box<import::Args>),
    /// Print the events or results of a range of time
    Read(read::Args),
    /// Find words in the stored events, newest first, or count the hits
    Search(Box<search::Args>),
    /// Print events or results as they are committed
    Tail(tail::Args),
    /// Add, test, show, backfill and remove substreams (transforms)
    #[command(subcommand)]
    Substream(substream::Command),
    /// Run a jq program once over a range, on the nodes that hold it
    Run(run::Args),
    /// Ask a question of the stored events in SQL
    Sql(query_program::Args),
    /// Add, list, backfill and remove the indexes that SQL uses
    #[command(subcommand)]
    Index(index::Command),
    /// Keep events for good, as Parquet in a folder or on S3
    Archive(query_program::Args),
    /// Add, list, show and remove graphs
    #[command(subcommand)]
    Graph(graph::Command),
    /// Add, list, test and remove alerts on graphs
    #[command(subcommand)]
    Alert(alert::Command),
    /// Add, list and remove sinks: Graphite, Elasticsearch and webhooks
    #[command(subcommand)]
    Sink(sink::Command),
    /// List, add, rewind and remove the consumers' named cursors
    #[command(subcommand)]
    Cursor(cursor::Command),
    /// Look at a cluster, change its nodes, repair it, or set its retention
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Add, list and remove tokens, and make the cluster's secret
    #[command(subcommand, after_help = token::EXAMPLES)]
    Token(token::Command),
    /// Check a file of settings
    #[command(subcommand)]
    Config(config::Command),
    /// Replay a file at a set rate, and measure loss, freshness and CPU
    Bench(bench::Args),
    /// Run one storage node
    Node(Daemon<NodeConfig>),
    /// Run the substreams for one storage node, or for a share of what S3 or Riak holds
    Companion(Daemon<CompanionConfig>),
    /// Run one relocator, which takes events and stores each second
    Relocator(Daemon<RelocatorConfig>),
    /// Run beside an application: take its datagrams, follow its files, and forward them
    Agent(Box<Daemon<AgentConfig>>),
    /// Run one console, which serves the web page and the HTTP API, and runs graphs, alerts and sinks
    Console(Daemon<ConsoleConfig>),
    /// Print the completions for a shell
    Completions(manual::Completions),
    /// Write a manual page for each command
    Man(manual::Man),
}

fn main() -> ExitCode {
    memory::keep_freed_buffers();
    epochring_consumer_lib::host_workers();
    output::exit_code(run())
}

fn run() -> anyhow::Result<()> {
    let cli: Cli = daemon::parse()?;
    let source = match &cli.command {
        Command::Node(node) => &node.settings.name,
        Command::Companion(_) => "companion",
        Command::Relocator(_) => "relocator",
        Command::Agent(_) => "agent",
        Command::Console(_) => "console",
        _ => "epochring",
    };
    log::init(source.to_owned(), cli.common.log);
    // `token add` may be about to write the very file that --token-file names.
    if !matches!(cli.command, Command::Token(_) | Command::Config(_)) {
        cli.common.adopt_credentials()?;
    }
    let common = &cli.common;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Command::Node(_) = cli.command {
        // A node's disk has its own threads, and more async workers would only add wake-ups.
        let cores = epochring_runtime::cores();
        runtime.worker_threads(cores.div_ceil(2));
    }
    let runtime = runtime.enable_all().build()?;
    let outcome = runtime.block_on(async {
        match cli.command {
            Command::Up(up) => up.run(|args, stop| up::run(args, common, stop)).await,
            Command::Send(args) => send::run(args).await,
            Command::Import(args) => import::run(*args).await,
            Command::Read(args) => read::run(args).await,
            Command::Search(args) => search::run(*args).await,
            Command::Tail(args) => tail::run(args).await,
            Command::Substream(command) => substream::run(command).await,
            Command::Run(args) => run::run(args).await,
            Command::Sql(args) => args.hand_over("sql", common),
            Command::Index(command) => index::run(command).await,
            Command::Archive(args) => args.hand_over("archive", common),
            Command::Graph(command) => graph::run(command).await,
            Command::Alert(command) => alert::run(command).await,
            Command::Sink(command) => sink::run(command).await,
            Command::Cursor(command) => cursor::run(command).await,
            Command::Cluster(command) => cluster::run(command).await,
            Command::Token(command) => token::run(command),
            Command::Config(command) => config::run(command, Cli::command()),
            Command::Completions(args) => args.run(Cli::command()),
            Command::Man(args) => args.run(Cli::command()),
            Command::Bench(args) => bench::run(args).await,
            Command::Node(node) => node.run(epochring_storage_node::run).await,
            Command::Companion(companion) => companion.run(epochring_companion::run).await,
            Command::Relocator(relocator) => relocator.run(epochring_relocator::run).await,
            Command::Agent(agent) => agent.run(agent::run).await,
            Command::Console(console) => {
                console.run(|config, stop| up::query::run_console(config, common, stop)).await
            }
        }
    });
    runtime.shutdown_timeout(std::time::Duration::from_secs(2));
    outcome
}

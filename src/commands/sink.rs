//! `epochring sink`

use epochring_monitoring::sink::{Graphite, Sink};
use epochring_monitoring::{Added, Catalog, Listed, Source};
use epochring_protocol::time;
use epochring_service::output;

use super::catalog::{self, SourceFlags};
use super::{ClusterFlag, ReportFlags, Target};

const EXAMPLES: &str = "Examples:
  epochring sink add carbon --graphite 127.0.0.1:2003 --every 60s
  epochring sink add search --elasticsearch http://127.0.0.1:9200 --substream errors
  epochring sink add orders --webhook http://127.0.0.1:3000/orders --type order";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add a sink, or change one. A changed sink keeps its position, even with another address
    #[command(after_help = EXAMPLES)]
    Add(Box<AddArgs>),
    /// List the sinks, and their state
    List(ReportFlags),
    /// Remove a sink with its cursor
    Remove(Target),
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("to").required(true).args(["graphite", "elasticsearch", "webhook"]))]
pub struct AddArgs {
    /// Letters, digits, `-`, `_` and `.`
    name: String,

    /// Send graphs to Carbon's plaintext port
    #[arg(long, value_name = "[tls://]HOST:PORT")]
    #[arg(conflicts_with_all = ["substream", "types", "subtypes", "dcs", "index"])]
    graphite: Option<String>,

    /// Index results or events in Elasticsearch. Give @FILE if the URL holds USER:PASSWORD@
    #[arg(long, value_name = "URL|@FILE", value_parser = super::parse_secret_url)]
    #[arg(conflicts_with_all = ["every", "graphs", "prefix"])]
    elasticsearch: Option<String>,

    /// Post results or events in batches
    #[arg(long, value_name = "URL|@FILE", value_parser = super::parse_secret_url)]
    #[arg(conflicts_with_all = ["every", "graphs", "prefix", "index"])]
    webhook: Option<String>,

    /// Start a new sink with what arrived since this time, such as 1h [default: now]
    #[arg(long, value_name = "T", value_parser = time::parse_start)]
    from: Option<u64>,

    /// Discard the sink's position and restart it at --from, to resend or skip a range
    #[arg(long)]
    again: bool,

    #[command(flatten)]
    cluster: ClusterFlag,

    /// The length of a slot, which should be that of Carbon's finest archive
    #[arg(long, value_name = "TIME", value_parser = time::parse_length, default_value = "60s")]
    #[arg(help_heading = "Graphite")]
    every: u64,

    /// Only this graph. May be repeated [default: all]
    #[arg(long = "graph", value_name = "NAME", help_heading = "Graphite")]
    graphs: Vec<String>,

    /// The start of every path
    #[arg(long, default_value = "epochring", help_heading = "Graphite")]
    prefix: String,

    #[command(flatten, next_help_heading = "Elasticsearch and webhooks")]
    source: SourceFlags,

    /// The index [default: epochring-NAME]
    #[arg(long)]
    index: Option<String>,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(args) => add(*args).await,
        Command::List(flags) => {
            catalog::list(&flags, ["SENT", "REJECTED", "UNTIL", "STATE"], row).await
        }
        Command::Remove(target) => catalog::remove(target, Catalog::remove_sink).await,
    }
}

async fn add(args: AddArgs) -> anyhow::Result<()> {
    let AddArgs { name, every: every_seconds, graphs, prefix, .. } = args;
    let source = Source::from(args.source);
    let sink = match (args.graphite, args.elasticsearch) {
        (Some(address), _) => Sink::Graphite(Graphite { address, every_seconds, prefix, graphs }),
        (_, Some(url)) => {
            let index = args.index.unwrap_or_else(|| format!("epochring-{}", name.to_lowercase()));
            Sink::Elasticsearch { url, index, source }
        }
        _ => Sink::Webhook { url: args.webhook.unwrap_or_default(), source },
    };
    let all = Catalog::open(&args.cluster.cluster)?;
    let added = all.add_sink(&name, sink.clone(), args.from, args.again).await?;
    catalog::announce(&name, added, &sink);
    if added != Added::New && args.from.is_some() && !args.again {
        output::note(
            "an existing sink ignores --from and goes on from where it was; add --again to restart \
             it at --from. Changing its --every, or changing it to or from Graphite, also restarts it",
        );
    }
    Ok(())
}

fn row(Listed { entry, status, error }: &Listed<Sink>) -> [String; 4] {
    let (until, reached) = match (status.sent_until, &entry.definition) {
        (0, _) => ("-".into(), 0),
        // A slot that has not ended is not yet due.
        (until, Sink::Graphite(graphite)) => (time::show(until), until + graphite.every_seconds),
        (until, _) => (time::show(until), until),
    };
    let state = catalog::state(reached, error, &[(status.gaps, "gap")], &status.last_problem);
    [status.sent.to_string(), status.rejected.to_string(), until, state]
}

//! `epochring substream`

use std::sync::Arc;

use epochring_blob::TagFilter;
use epochring_store::Store;
use epochring_substreams::{Definition, History, Per, Registry};
use serde_json::json;

use super::{ClusterFlag, FilterFlags, ReportFlags};
use crate::survey::{Survey, substream_totals};
use crate::{output, time};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add a substream, or give one a new version. It runs from this second on
    Add(AddArgs),
    /// List the substreams
    List(ReportFlags),
    /// Show a substream's versions, and how it fares on the companions
    Show {
        /// The substream
        name: String,
        #[command(flatten)]
        flags: ReportFlags,
    },
    /// Remove a substream
    Remove(RemoveArgs),
}

#[derive(Debug, clap::Args)]
pub struct AddArgs {
    /// Letters, digits, `-`, `_` and `.`
    name: String,

    /// The jq program. It also sees $epoch, $dc, $type and $subtype
    #[arg(long, value_name = "PROGRAM", allow_hyphen_values = true)]
    jq: String,

    /// Run once for each event, or once for each chunk on the array of its events
    #[arg(long, value_name = "event|chunk", default_value = "event")]
    per: Per,

    #[command(flatten)]
    filter: FilterFlags,

    #[command(flatten)]
    cluster: ClusterFlag,
}

#[derive(Debug, clap::Args)]
pub struct RemoveArgs {
    /// The substream
    name: String,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(args) => add(args).await,
        Command::List(flags) => list(&flags).await,
        Command::Show { name, flags } => show(&name, &flags).await,
        Command::Remove(RemoveArgs { name, cluster }) => {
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

async fn add(AddArgs { name, jq, per, filter, cluster }: AddArgs) -> anyhow::Result<()> {
    let FilterFlags { types, subtypes, dcs } = filter;
    let definition = Definition { filter: TagFilter { dcs, types, subtypes }, per, jq };
    Registry::check(&name, &definition)?;
    let (store, mut registry) = open(&cluster).await?;
    output::note(match registry.add(&*store, &name, definition).await? {
        Some(version) => format!("{name} is live, as version {version}"),
        None => format!("{name} is unchanged"),
    });
    Ok(())
}

async fn list(flags: &ReportFlags) -> anyhow::Result<()> {
    let (_, registry) = open(&flags.cluster).await?;
    let readable = registry
        .histories()
        .filter_map(|history| history.inspect_err(|error| output::note(error)).ok());
    let histories: Vec<History> = readable.collect();
    if flags.json {
        return output::json(&histories);
    }
    if histories.is_empty() {
        output::note("there are no substreams; add one with `epochring substream add`");
        return Ok(());
    }
    let row = |history: &History| {
        let (version, definition) = (history.latest().id.number, &history.latest().definition);
        let program = definition.jq.split_whitespace().collect::<Vec<_>>().join(" ");
        let (per, filter) = (definition.per.name().into(), describe(&definition.filter));
        [history.name().into(), version.to_string(), per, filter, program]
    };
    let heading = ["NAME", "VERSION", "PER", "EVENTS", "PROGRAM"].map(String::from);
    output::table([heading].into_iter().chain(histories.iter().map(row)))
}

async fn show(name: &str, flags: &ReportFlags) -> anyhow::Result<()> {
    let history = open(&flags.cluster).await?.1.history(name)?;
    let (_, nodes) = Survey::new().nodes(&flags.cluster.cluster).await?;
    let stats = substream_totals(&nodes).remove(name).unwrap_or_default();
    let answering = nodes.iter().filter_map(|node| node.companion.up()).count();
    if flags.json {
        let versions = history.versions();
        return output::json(
            &json!({ "name": name, "versions": versions, "companions": answering, "stats": stats }),
        );
    }
    for version in history.versions() {
        let (number, from, definition) =
            (version.id.number, time::show(version.from), &version.definition);
        let (per, filter) =
            (definition.per.name(), output::printable(&describe(&definition.filter)));
        output::line(format_args!("{name} version {number}, from {from}, per {per}, on {filter}"))?;
        for line in definition.jq.lines() {
            output::line(format_args!("    {}", output::printable(line)))?;
        }
    }
    output::line(format_args!(
        "\nOn {answering} of {} companions, since they started:",
        nodes.len()
    ))?;
    let counts = [
        ("chunks", stats.chunks.to_string()),
        ("values", stats.values.to_string()),
        ("errors", stats.errors.to_string()),
        ("shed", stats.shed.to_string()),
    ];
    let rows =
        counts.into_iter().chain(stats.last_problem.map(|problem| ("last problem", problem)));
    output::table(rows.map(|(label, value)| [format!("    {label}"), value]))
}

fn describe(filter: &TagFilter) -> String {
    let lists = [("type", &filter.types), ("subtype", &filter.subtypes), ("dc", &filter.dcs)];
    let given = lists.into_iter().filter(|(_, values)| !values.is_empty());
    let parts: Vec<_> = given.map(|(tag, values)| format!("{tag}={}", values.join(","))).collect();
    if parts.is_empty() { "all".into() } else { parts.join(" ") }
}

//! `epochring graph`

use anyhow::ensure;
use epochring_monitoring::graph::{Accuracy, Aggregate, Chart, Graph, show_value, split_paths};
use epochring_monitoring::{Added, Catalog, Listed};
use epochring_protocol::time;
use epochring_runtime::clock;
use epochring_service::output;

use super::catalog::{self, SourceFlags};
use super::{ClusterFlag, ReportFlags, Target, print};

const EXAMPLES: &str = "Examples:
  epochring graph add requests --type request --by status
  epochring graph add latency --type request --where '.status == 200' --value ms --agg p95
  epochring graph add timeouts --search '\"timed out\" -path:/health' --by host

A PATH is field names joined by dots, as in user.name, or jq, as in '.ms / 1000'.";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add or change a graph. Changing what it measures erases its points
    #[command(after_help = EXAMPLES)]
    Add(Box<AddArgs>),
    /// List the graphs and their state
    List(ReportFlags),
    /// Print a graph's points
    #[command(after_help = time::HELP)]
    Show(ShowArgs),
    /// Remove a graph with its points
    Remove(Target),
}

#[derive(Debug, clap::Args)]
pub struct AddArgs {
    /// Letters, digits, `-`, `_` and `.`
    name: String,

    #[command(flatten)]
    source: SourceFlags,

    /// Only the events that match this search query, such as 'timeout status>=500'
    #[arg(long, value_name = "QUERY", allow_hyphen_values = true)]
    search: Option<String>,
    /// Only the events for which this is true, such as '.status >= 500'
    #[arg(long = "where", value_name = "JQ", allow_hyphen_values = true)]
    condition: Option<String>,

    /// The number to aggregate. Events without one are skipped, and `graph list` says how many
    #[arg(long, value_name = "PATH")]
    value: Option<String>,

    /// Make a series for each value of these fields (at most four)
    #[arg(long, value_name = "PATH,...")]
    by: Vec<String>,

    /// count, sum, min, max, mean, p50, p95 or p99
    #[arg(long, default_value = "count")]
    agg: Aggregate,

    /// Show this many of the largest series, and merge the rest into one called `other`
    #[arg(long, value_name = "N", default_value_t = Graph::SERIES_USUAL)]
    series_max: u16,

    /// Also count the events that arrived since this time, such as 1h, whatever their own times
    /// [default: now]
    #[arg(long, value_name = "T", value_parser = time::parse_start)]
    from: Option<u64>,

    /// Erase the graph's points and start over, even if its definition is the same
    #[arg(long)]
    again: bool,

    #[command(flatten)]
    cluster: ClusterFlag,
}

#[derive(Debug, clap::Args)]
pub struct ShowArgs {
    /// The graph
    name: String,

    /// The first second to show, by the events' own times and not by when they arrived [default: a
    /// minute before --until]
    #[arg(long, value_name = "T", value_parser = time::parse)]
    from: Option<u64>,

    /// Stop before this second [default: now, or the end of the graph's events if that is long ago]
    #[arg(long, value_name = "T", value_parser = time::parse)]
    until: Option<u64>,

    /// The length of a slot (the time of one value), such as 1s, 1m or 1d [default: fits the range]
    #[arg(long, value_name = "TIME", value_parser = time::parse_length)]
    every: Option<u64>,

    #[command(flatten)]
    flags: ReportFlags,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(args) => add(*args).await,
        Command::List(flags) => {
            catalog::list(&flags, ["EVENTS", "SKIPPED", "SERIES", "STATE"], row).await
        }
        Command::Show(args) => show(args).await,
        Command::Remove(target) => catalog::remove(target, Catalog::remove_graph).await,
    }
}

async fn add(args: AddArgs) -> anyhow::Result<()> {
    let AddArgs {
        name,
        source,
        search,
        condition,
        value,
        by,
        agg,
        series_max,
        from,
        again,
        cluster,
    } = args;
    let by = by.iter().flat_map(|list| split_paths(list)).collect();
    let search = search.unwrap_or_default().parse()?;
    let graph = Graph { source: source.into(), search, condition, value, by, agg, series_max };
    let all = Catalog::open(&cluster.cluster)?;
    let before = all.show::<Graph>(&name).await.ok();
    let added = all.add_graph(&name, graph.clone(), from, again).await?;
    catalog::announce(&name, added, &graph);
    if let Some(before) = before.filter(|_| added == Added::Replaced) {
        let is_kept = all.show::<Graph>(&name).await?.entry.id == before.entry.id;
        output::note(match is_kept {
            true => "it keeps its points",
            false => "it starts afresh, without its points",
        });
    }
    if agg == Aggregate::Count && graph.value.is_some() {
        output::note("that counts the events that have such a number; --agg measures it");
    }
    Ok(())
}

fn row(Listed { entry, status, error }: &Listed<Graph>) -> [String; 4] {
    let problems = [(status.errors, "error"), (status.gaps, "gap")];
    let state = match error {
        None if status.takes_no_event => {
            let none = if status.events == 0 { "none" } else { "none of the latest" };
            let path = entry.definition.value.as_ref();
            let no_number = path.map(|path| format!("{none} has a number at {path}"));
            let cause = status.last_problem.clone().or(no_number).unwrap_or_default();
            format!("takes no event: {cause}")
        }
        _ => catalog::state(status.complete_until, error, &problems, &status.last_problem),
    };
    [status.events.to_string(), status.skipped.to_string(), status.series.to_string(), state]
}

async fn show(ShowArgs { name, from, until, every, flags }: ShowArgs) -> anyhow::Result<()> {
    let catalog = Catalog::open(&flags.cluster.cluster)?;
    let (span, mut end) =
        (catalog.show::<Graph>(&name).await?.status.span, until.unwrap_or_else(clock::second));
    let start = from.unwrap_or(end.saturating_sub(60));
    // End at the graph's last event, since a long empty tail would only make the slots coarse.
    let is_long_ago = |(_, last): &(u64, u64)| (start..end.saturating_sub(3600)).contains(last);
    if let (None, Some((_, last))) = (until, span.filter(is_long_ago)) {
        end = last + 1;
    }
    let chart = catalog.chart(&name, start..end, every).await?;
    match flags.json {
        true => output::json(&chart)?,
        false => print_chart(&chart)?,
    }
    ensure!(chart.gaps == 0, "{} cannot be read", output::count(chart.gaps as u64, "damaged slot"));
    Ok(())
}

fn print_chart(chart @ Chart { graph, times, series, every, .. }: &Chart) -> anyhow::Result<()> {
    let mut rows = vec![["TIME", "SERIES", "VALUE"].map(String::from)];
    for (slot, &start) in times.iter().enumerate() {
        let known = series.iter().filter_map(|line| Some((line, line.values[slot]?)));
        rows.extend(known.map(|(line, value)| {
            let bound = match line.accuracy {
                Accuracy::Exact => "",
                Accuracy::LowerBound => ">=",
                Accuracy::Approximate => "~",
            };
            [time::show(start), line.name.clone(), format!("{bound}{}", show_value(value))]
        }));
    }
    if rows.len() > 1 {
        output::table(rows)?;
    }
    let most = series.iter().map(|line| line.missing_max).fold(0.0, f64::max);
    if most > 0.0 {
        output::note(format_args!(
            "values marked >= or ~ are not exact, since there were too many series to count each. \
             Up to {} of such a series is under `other`, and a large series may be missing. A \
             higher --series-max makes new points more exact",
            show_value(most)
        ));
    }
    if chart.expired > 0 {
        output::note(format_args!(
            "the points of {} have expired, and are left out; a longer --every may have them",
            output::count(chart.expired as u64, "slot")
        ));
    }
    if chart.incomplete > 0 {
        output::note(format_args!(
            "{} may lack events, which had expired or were lost before the graph could read them",
            output::count(chart.incomplete as u64, "slot")
        ));
    }
    let [.., state] = row(graph);
    print::note(
        match graph.status.span.map(|(first, last)| (time::show(first), time::show(last))) {
            _ if chart.has_values() || chart.expired > 0 => {
                format!("in slots of {}", time::show_length(*every))
            }
            Some((first, last)) => {
                format!("nothing in that range; its events run from {first} to {last}")
            }
            None => format!(
                "it has no events yet ({state}); `graph add` with --from includes earlier ones"
            ),
        },
    );
    Ok(())
}

//! What the commands of graphs, alerts and sinks have in common.

use std::fmt::Display;

use epochring_monitoring::{Added, Catalog, Error, Kind, Listed, Source};
use epochring_runtime::clock;
use epochring_service::output;

use super::{FilterFlags, ReportFlags, Target, print};

/// A job that is up to date may still not store its progress for almost this long.
const LAG_SECONDS_USUAL: u64 = 25;

#[derive(Debug, clap::Args)]
pub struct SourceFlags {
    /// Read this substream's results, and not the events
    #[arg(long, value_name = "NAME")]
    substream: Option<String>,

    #[command(flatten)]
    filter: FilterFlags,
}

impl From<SourceFlags> for Source {
    fn from(SourceFlags { substream, filter }: SourceFlags) -> Self {
        Self::new(substream, filter.into())
    }
}

pub async fn remove(
    Target { name, cluster }: Target,
    remove: impl AsyncFnOnce(&Catalog, &str) -> Result<(), Error>,
) -> anyhow::Result<()> {
    remove(&Catalog::open(&cluster.cluster)?, &name).await?;
    output::note(format_args!("removed {name}"));
    Ok(())
}

pub fn announce(name: &str, added: Added, definition: &impl Display) {
    let verb = match added {
        Added::New => "added",
        Added::Replaced => "replaced",
        Added::Unchanged => "unchanged",
    };
    print::note(format_args!("{name} is {verb}: {definition}"));
}

/// Prints each name with its definition, and then the kind's own columns.
pub async fn list<T: Kind + Display>(
    flags: &ReportFlags,
    [a, b, c, d]: [&str; 4],
    row: impl Fn(&Listed<T>) -> [String; 4],
) -> anyhow::Result<()> {
    let all = Catalog::open(&flags.cluster.cluster)?.list::<T>().await?;
    if flags.json {
        return output::json(&all);
    }
    let whole_row = |listed: &Listed<T>| {
        let [a, b, c, d] = row(listed);
        [listed.entry.name.clone(), listed.entry.definition.to_string(), a, b, c, d]
    };
    let if_empty = format!("there are no {0}s; add one with `epochring {0} add`", T::WORD);
    print::list(["NAME", "WHAT", a, b, c, d], all.iter().map(whole_row), &if_empty)
}

/// The STATE column of a job that has read up to the second `reached`.
pub fn state(
    reached: u64,
    error: &Option<String>,
    problems: &[(u64, &str)],
    last_problem: &Option<String>,
) -> String {
    let state = match (error, clock::second().saturating_sub(reached)) {
        (Some(error), _) => format!("stuck: {error}"),
        _ if reached == 0 => "waiting for a console to start it".into(),
        (None, ..=LAG_SECONDS_USUAL) => "live".into(),
        (None, lag) => format!("{} behind", output::span(lag)),
    };
    let problems = problems.iter().filter(|(count, _)| *count > 0);
    let problems = problems.map(|(count, noun)| format!("; {}", output::count(*count, noun)));
    let last = last_problem.iter().map(|problem| format!(", last: {problem}"));
    [state].into_iter().chain(problems).chain(last).collect()
}

//! What the commands of graphs, alerts and sinks have in common.

use std::fmt::Display;

use epochring_monitoring::{Added, Catalog, Error, Kind, Listed, Source};
use epochring_runtime::clock;
use epochring_service::output;

use super::{ClusterFlag, FilterFlags, ReportFlags};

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

#[derive(Debug, clap::Args)]
pub struct Target {
    /// Its name
    name: String,

    #[command(flatten)]
    cluster: ClusterFlag,
}

impl Target {
    pub async fn remove(
        self,
        remove: impl AsyncFnOnce(&Catalog, &str) -> Result<(), Error>,
    ) -> anyhow::Result<()> {
        remove(&Catalog::open(&self.cluster.cluster)?, &self.name).await?;
        output::note(format_args!("removed {}", self.name));
        Ok(())
    }
}

pub fn announce(name: &str, added: Added, definition: &impl Display) {
    let verb = match added {
        Added::New => "added",
        Added::Replaced => "replaced",
        Added::Unchanged => "unchanged",
    };
    output::note(output::printable(&format!("{name} is {verb}: {definition}")));
}

/// Prints each name with its definition, and then the kind's own columns.
pub async fn list<T: Kind + Display>(
    flags: &ReportFlags,
    heading: [&str; 4],
    row: impl Fn(&Listed<T>) -> [String; 4],
) -> anyhow::Result<()> {
    let all = Catalog::open(&flags.cluster.cluster)?.list::<T>().await?;
    if flags.json {
        return output::json(&all);
    }
    if all.is_empty() {
        output::note(format_args!("there are no {0}s; add one with `epochring {0} add`", T::WORD));
        return Ok(());
    }
    let whole =
        |name: &str, what: String, [a, b, c, d]: [String; 4]| [name.into(), what, a, b, c, d];
    let rows = all.iter().map(|it| whole(&it.entry.name, it.entry.definition.to_string(), row(it)));
    output::table([whole("NAME", "WHAT".into(), heading.map(String::from))].into_iter().chain(rows))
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
        _ if reached == 0 => "starting, if a console runs".into(),
        (None, ..=LAG_SECONDS_USUAL) => "live".into(),
        (None, lag) => format!("{} behind", output::span(lag)),
    };
    let problems = problems.iter().filter(|(count, _)| *count > 0);
    let problems = problems.map(|(count, noun)| format!("; {}", output::count(*count, noun)));
    let last = last_problem.iter().map(|problem| format!(", last: {problem}"));
    [state].into_iter().chain(problems).chain(last).collect()
}

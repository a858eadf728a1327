//! `epochring alert`

mod test;

use epochring_monitoring::alert::{Alert, Condition, Verdict};
use epochring_monitoring::{Catalog, Listed};
use epochring_protocol::time;
use epochring_runtime::clock;
use epochring_service::output;

use super::{ClusterFlag, ReportFlags, Target, catalog, print};

const EXAMPLES: &str = "Examples:
  epochring alert add slow --graph latency --above 500 --for 2m --every 10s --webhook URL
  epochring alert add silent --graph requests --no-data --for 5m --webhook URL
  epochring alert add odd --graph requests --anomaly --webhook URL";

const SERIES_SHOWN_MAX: usize = 3;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add an alert on a graph, or change one
    #[command(after_help = EXAMPLES)]
    Add(AddArgs),
    /// List the alerts, and what fires
    List(ReportFlags),
    /// Replay a file of `timestamp,value`, and print each alert that would have fired
    Test(Box<test::Args>),
    /// Remove an alert. Its webhook gets a resolve for each firing series
    Remove(Target),
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("when").required(true).args(["above", "below", "no_data", "anomaly"]))]
struct ConditionFlags {
    /// Fire when a series is above this
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    above: Option<f64>,

    /// Fire when a series is below this. A count or a sum of no events is zero
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    below: Option<f64>,

    /// Fire when the graph has no events at all
    #[arg(long)]
    no_data: bool,

    /// Fire when a series is far from what it has done lately. It learns for 288 slots first
    #[arg(long)]
    anomaly: bool,

    /// Only once that has held for this long [default: 60s for --no-data, or else at once]
    #[arg(long = "for", value_name = "TIME", value_parser = time::parse_length)]
    hold: Option<u64>,
}

impl ConditionFlags {
    fn alert(&self, graph: String, every: Option<u64>) -> Alert {
        let threshold = self.above.map(Condition::Above).or(self.below.map(Condition::Below));
        let other = if self.anomaly { Condition::Anomaly } else { Condition::NoData };
        Alert::new(graph, threshold.unwrap_or(other), self.hold, every)
    }
}

#[derive(Debug, clap::Args)]
pub struct AddArgs {
    /// Letters, digits, `-`, `_` and `.`
    name: String,

    /// The graph that it watches
    #[arg(long, value_name = "NAME")]
    graph: String,

    #[command(flatten)]
    condition: ConditionFlags,

    /// Require the threshold to hold in every slot of this length. Otherwise it applies to the
    /// average over --for, and a count or a sum becomes a rate per second [default for --anomaly: 60s]
    #[arg(long, value_name = "TIME", value_parser = time::parse_length)]
    every: Option<u64>,

    /// Post to this when it fires and when it resolves. It needs the role admin [default: keep the current one]
    #[arg(long, value_name = "URL|@FILE", value_parser = super::parse_secret_url)]
    webhook: Option<String>,

    /// Remove the alert's webhook, so that it sends no notices
    #[arg(long, conflicts_with = "webhook")]
    no_webhook: bool,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(AddArgs { name, graph, condition, every, webhook, no_webhook, cluster }) => {
            let alert = Alert { webhook, ..condition.alert(graph, every) };
            let all = Catalog::open(&cluster.cluster)?;
            let added = all.add_alert(&name, alert.clone(), no_webhook).await?;
            catalog::announce(&name, added, &format_args!("{} {alert}", alert.graph));
            let kept = all.show::<Alert>(&name).await?.entry.definition.webhook;
            if let Some(host) = kept.filter(|_| alert.webhook.is_none()) {
                print::note(format_args!("it still posts to {host}; --no-webhook ends that"));
            }
            Ok(())
        }
        Command::List(flags) => {
            catalog::list(&flags, ["GRAPH", "FIRING", "WEBHOOK", "STATE"], row).await
        }
        Command::Test(args) => tokio::task::block_in_place(|| test::run(*args)),
        Command::Remove(target) => catalog::remove(target, Catalog::remove_alert).await,
    }
}

fn row(Listed { entry, status, error }: &Listed<Alert>) -> [String; 4] {
    let Alert { graph, webhook, every_seconds, .. } = entry.definition.clone();
    let shown = status.firing.iter().take(SERIES_SHOWN_MAX).map(|it| it.series.clone());
    let more = status.firing.get(SERIES_SHOWN_MAX..).filter(|more| !more.is_empty());
    let firing = Vec::from_iter(shown.chain(more.map(|more| format!("{} more", more.len()))));
    let firing = match status.state {
        Verdict::Firing => firing.join("; "),
        Verdict::Quiet => "-".into(),
        Verdict::Unknown => "unknown".into(),
    };
    let problems = [(status.unsent as u64, "unsent notice"), (status.dropped, "dropped notice")];
    let reached = if status.judged_until == 0 { 0 } else { status.judged_until + every_seconds };
    let mut state = catalog::state(reached, error, &problems, &None);
    if status.state == Verdict::Unknown && error.is_none() && reached > clock::second() {
        state = format!("waits for its first slot, which ends at {}", time::show(reached));
    } else if status.delay_seconds > 0 {
        state += &format!("; waits {} for late events", output::span(status.delay_seconds));
    }
    [graph, firing, webhook.unwrap_or("-".into()), state]
}

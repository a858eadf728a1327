//! `epochring cluster wait`, which goes between the steps of a rolling restart.

use std::time::{Duration, Instant};

use anyhow::ensure;
use epochring_monitoring::cluster::{ClusterClient, Health, NodeReport};
use epochring_protocol::status::Phase;
use epochring_protocol::time;
use epochring_service::flags::ClusterFlag;
use epochring_service::output;
use epochring_store::StoreError;

const POLL: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Fail after this long
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = time::parse_duration)]
    timeout: Duration,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let (admin, began) = (ClusterClient::default(), Instant::now());
    loop {
        let lacking = match admin.nodes(&args.cluster.cluster).await {
            Ok((ring, _)) if ring.is_moving => "keys are moving".into(),
            Ok((_, nodes)) => Vec::from_iter(nodes.iter().filter_map(why_not_ready)).join("; "),
            Err(StoreError::Unreachable(cause)) => format!("no node answers at {cause}"),
            Err(error) if error.is_transient() => error.to_string(),
            Err(error) => return Err(error.into()),
        };
        if lacking.is_empty() {
            output::note("every node is up, and can reach the others");
            return Ok(());
        }
        let (timeout, lacking) = (args.timeout, output::printable(&lacking));
        ensure!(began.elapsed() <= timeout, "the ring is not ready after {timeout:?}: {lacking}");
        tokio::time::sleep(POLL).await;
    }
}

fn why_not_ready(NodeReport { member, node, .. }: &NodeReport) -> Option<String> {
    let text = match node {
        Health::Down { error } => format!("is down ({error})"),
        Health::Up(node) if node.phase != Phase::Member => format!("is {}", node.phase),
        Health::Up(node) if !node.suspects.is_empty() => {
            format!("cannot reach {}", node.suspects.join(" or "))
        }
        Health::Up(node) => format!("takes no writes ({})", node.write_failure.as_ref()?),
    };
    Some(format!("{} {text}", member.name))
}

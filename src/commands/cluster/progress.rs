//! Shows the background work of a ring, and follows it to its end.

use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use epochring_monitoring::cluster::{ClusterClient, Health, NodeReport};
use epochring_protocol::status::Task;
use epochring_service::output;

use crate::commands::print;

const POLL: Duration = Duration::from_millis(200);
const NOTE_PERIOD: Duration = Duration::from_secs(2);

/// How long work may be blocked, or nodes away, before the command stops waiting.
const STALL_MAX: Duration = Duration::from_secs(300);

/// Once all else is done, how long damaged records get to be repaired.
const REPAIR_WAIT_MAX: Duration = Duration::from_secs(10);

pub(super) fn describe(Task { what, percent, blocker }: &Task) -> String {
    let held_up = blocker.as_ref().map(|blocker| format!(", held up: {blocker}"));
    format!("{what}, {percent}%{}", held_up.unwrap_or_default())
}

/// Returns once the ring has passed `version` and ended its move, or for a repair all its work.
pub(super) async fn follow(
    admin: &ClusterClient,
    cluster: &str,
    version: u64,
    is_repair: bool,
) -> anyhow::Result<()> {
    let (mut noted, mut noted_at, mut moved_at) = (String::new(), Instant::now(), Instant::now());
    loop {
        let (state, is_blocked) = match admin.nodes(cluster).await {
            Ok((ring, nodes)) => {
                let up = || nodes.iter().filter_map(|report| report.node.up());
                let has_heard = up().all(|node| {
                    node.ring.as_ref().is_some_and(|its| its.version >= ring.version.max(version))
                });
                let (tasks, is_blocked) = unfinished(&nodes);
                let damaged: u64 = up().map(|node| node.damaged).sum();
                match (has_heard && !ring.is_moving, is_repair) {
                    (true, false) => return Ok(()),
                    (true, true) if tasks.is_empty() && damaged == 0 => return Ok(()),
                    (true, true) if tasks.is_empty() => {
                        let records = output::count(damaged, "damaged record");
                        ensure!(
                            moved_at.elapsed() < REPAIR_WAIT_MAX,
                            "no node has a good copy of {records}; the logs name the keys"
                        );
                        (format!("repairing {records}"), true)
                    }
                    _ => (tasks.join("; "), is_blocked),
                }
            }
            Err(error) => (error.to_string(), true),
        };
        if !is_blocked || state != noted {
            moved_at = Instant::now();
        } else if moved_at.elapsed() > STALL_MAX {
            bail!(
                "the work is blocked, and the nodes continue it by themselves once they can: {state}"
            );
        }
        if state != noted && !state.is_empty() && noted_at.elapsed() > NOTE_PERIOD {
            print::note(&state);
            (noted, noted_at) = (state, Instant::now());
        }
        tokio::time::sleep(POLL).await;
    }
}

/// For each node that has work left, its least advanced task, and whether all of those are held up.
fn unfinished(nodes: &[NodeReport]) -> (Vec<String>, bool) {
    let (mut lines, mut is_blocked) = (Vec::new(), true);
    for NodeReport { member, node, .. } in nodes {
        let text = match node {
            Health::Up(node) => {
                let slowest =
                    node.tasks.iter().min_by_key(|task| (task.blocker.is_some(), task.percent));
                is_blocked &= slowest.is_none_or(|task| task.blocker.is_some());
                slowest.map(describe)
            }
            Health::Down { .. } => Some("down".into()),
        };
        lines.extend(text.map(|text| format!("{}: {text}", member.name)));
    }
    (lines, is_blocked)
}

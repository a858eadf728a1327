//! `epochring cluster status`

use std::collections::BTreeSet;

use bytesize::ByteSize;
use epochring_monitoring::cluster::{
    ClusterClient, CompanionReport, Health, NodeReport, RelocatorReport, StoreReport,
};
use epochring_protocol::placement::OWNERS;
use epochring_protocol::status::{CompanionStatus, NodeStatus, Phase, RingStatus};
use epochring_service::output;
use serde_json::json;

use super::{progress, retention};
use crate::commands::ReportFlags;

pub(super) async fn run(flags: ReportFlags) -> anyhow::Result<()> {
    let (admin, cluster) = (ClusterClient::default(), &flags.cluster.cluster);
    let store = epochring_store::open(cluster)?;
    if let Some(report) = admin.followed_store(cluster, &store).await? {
        return print_followed_store(&report, &admin.relocators(&*store).await?, flags.json);
    }
    let (ring, nodes) = admin.nodes(cluster).await?;
    // The nodes are worth showing most of all when too few are up to list the relocators.
    let relocators = admin.relocators(&*store).await;
    let copies = ring.members.len().clamp(1, OWNERS);
    if flags.json {
        let listed = relocators.as_ref().ok();
        output::json(
            &json!({"copies": copies, "ring": ring, "nodes": nodes, "relocators": listed}),
        )?;
        return Ok(relocators.map(drop)?);
    }

    let up = nodes.iter().filter_map(|report| report.node.up()).count();
    let copies = ["only one copy", "only two copies", "three copies"][copies - 1];
    let (all, remarks) = (nodes.len(), remarks(&ring));
    output::line(format_args!("Ring: {up} of {all} nodes up, {copies} of each value{remarks}"))?;
    output::line(format_args!("{}\n", output::printable(&retention::describe(&ring))))?;
    let heading = ["NODE", "URL", "ZONE", "WEIGHT", "RECORDS", "DISK", "STATE", "COMPANION"];
    output::table([heading.map(String::from)].into_iter().chain(nodes.iter().map(node_row)))?;

    let rows = nodes.iter().filter_map(|report| report.node.up()).flat_map(|node| {
        background(node).into_iter().map(|text| [format!("    {}", node.name), text])
    });
    let rows = Vec::from_iter(rows);
    if !rows.is_empty() {
        output::line("\nIn the background")?;
        output::table(rows)?;
    }
    print_relocators(&relocators?)
}

fn print_followed_store(
    store: &StoreReport,
    relocators: &[RelocatorReport],
    is_json: bool,
) -> anyhow::Result<()> {
    if is_json {
        return output::json(&json!({"store": store, "relocators": relocators}));
    }
    let StoreReport { address, retention, companions } = store;
    output::line(format_args!("Store: {}\nRetention: {retention}\n", output::printable(address)))?;
    let row = |CompanionReport { member, companion }: &CompanionReport| {
        let shares = companion.up().map_or("-".into(), |it| format!("{} of 32", it.shares));
        [member.url.clone(), shares, describe_companion(companion)]
    };
    if !companions.is_empty() {
        let heading = ["COMPANION", "SHARES", "STATE"].map(String::from);
        output::table([heading].into_iter().chain(companions.iter().map(row)))?;
    }
    if companions.iter().all(|report| report.companion.up().is_none()) {
        output::line("No companion is running, so no result is stored and nothing is deleted.")?;
    }
    print_relocators(relocators)
}

fn describe_companion(companion: &Health<CompanionStatus>) -> String {
    match companion {
        Health::Up(companion) => {
            let shed: u64 = companion.substreams.values().map(|stats| stats.shed.total()).sum();
            let run = output::count(companion.chunks_read, "chunk");
            let missing = match companion.results_missing {
                0 => String::new(),
                count => format!("; filling in {}", output::count(count, "missing result")),
            };
            format!("up: {run} run, {} waiting, {shed} shed{missing}", companion.chunks_waiting)
        }
        Health::Down { error } => format!("down: {error}"),
    }
}

fn print_relocators(relocators: &[RelocatorReport]) -> anyhow::Result<()> {
    if relocators.is_empty() {
        output::line("\nNo relocator is running.")?;
    }
    relocators.iter().try_for_each(print_relocator)
}

fn remarks(ring: &RingStatus) -> String {
    let zones = ring.members.iter().map(|member| member.zone.as_ref().ok_or(member.id));
    let shares_zones = BTreeSet::from_iter(zones).len() < ring.members.len().min(OWNERS);
    let remarks =
        [(shares_zones, ", not all in different zones"), (ring.is_moving, "; keys are moving")];
    remarks.iter().filter(|(holds, _)| *holds).map(|(_, remark)| *remark).collect()
}

fn node_row(NodeReport { member, node, companion }: &NodeReport) -> [String; 8] {
    let (records, disk, state) = match node {
        Health::Up(node) => {
            let state = match (&node.write_failure, node.phase) {
                (Some(cause), _) => format!("takes no writes: {cause}"),
                (None, Phase::Member) => "up".into(),
                (None, phase) => phase.to_string(),
            };
            (node.records.to_string(), ByteSize(node.bytes).to_string(), state)
        }
        Health::Down { error } => ("-".into(), "-".into(), format!("down: {error}")),
    };
    let companion = match (node.up(), companion.up()) {
        (None, None) => "-".into(),
        _ => describe_companion(companion),
    };
    let (zone, weight) = (member.zone.clone().unwrap_or("-".into()), member.weight.to_string());
    [member.name.clone(), member.url.clone(), zone, weight, records, disk, state, companion]
}

/// What a node is doing, and then in one line what it holds and has done since it started.
fn background(node: &NodeStatus) -> Vec<String> {
    let (work, records) = (&node.work, |number| output::count(number, "record"));
    let counts = [
        (node.damaged, format!("has {} damaged", records(node.damaged))),
        (node.handoff_records, format!("holds {} for others", records(node.handoff_records))),
        (
            work.copies_sent,
            format!("sent {} ({})", records(work.copies_sent), ByteSize(work.bytes_sent)),
        ),
        (work.read_repairs, format!("repaired {} on reads", records(work.read_repairs))),
        (work.bytes_scrubbed, format!("scrubbed {}", ByteSize(work.bytes_scrubbed))),
        (
            work.copies_repaired,
            format!("repaired {} from other copies", records(work.copies_repaired)),
        ),
        (
            work.segments_expired,
            format!("expired {}", output::count(work.segments_expired, "segment")),
        ),
        (
            work.segments_rewritten,
            format!("rewrote {}", output::count(work.segments_rewritten, "segment")),
        ),
    ];
    let done =
        Vec::from_iter(counts.into_iter().filter(|(count, _)| *count > 0).map(|(_, text)| text));
    node.tasks
        .iter()
        .map(progress::describe)
        .chain((!done.is_empty()).then(|| done.join(", ")))
        .collect()
}

fn print_relocator(
    RelocatorReport { cell, dc, udp, http, relocator, .. }: &RelocatorReport,
) -> anyhow::Result<()> {
    output::line(format_args!(
        "\n{}",
        output::printable(&format!("Relocator {cell}, DC {dc}, udp://{udp}, {http}"))
    ))?;
    let rows = match relocator {
        Health::Down { error } => {
            vec![(
                "down",
                format!("{error}; start it on its folder, or if that is gone, `cluster retire` it"),
            )]
        }
        Health::Up(status) => {
            let books = &status.books;
            let kept = match books.rejected_kept {
                0 => String::new(),
                kept => format!("; `read --type _rejected` has {kept} of them"),
            };
            let mut rows = vec![
                ("received", books.received.to_string()),
                ("stored", books.stored.to_string()),
                (
                    "pending",
                    format!("{} ({} in the spool)", books.pending, ByteSize(status.spool_bytes)),
                ),
                ("rejected", format!("{}{kept}", books.rejected)),
                ("dropped", books.describe_dropped()),
                ("retagged", books.retagged.to_string()),
                (
                    "receive buffer",
                    match (status.receive_sockets, ByteSize(status.receive_buffer_bytes)) {
                        (..=1, size) => size.to_string(),
                        (sockets, size) => format!("{sockets} sockets of {size}"),
                    },
                ),
            ];
            if status.refused_requests.total() > 0 {
                rows.push(("refused requests", status.refused_requests.to_string()));
            }
            rows.extend(status.refusal.as_ref().map(|cause| ("takes nothing", cause.clone())));
            for cluster in
                status.clusters.iter().filter(|c| status.clusters.len() > 1 || c.error.is_some())
            {
                let mut text = format!(
                    "{}: {} waiting, {} skipped",
                    cluster.name, cluster.waiting, cluster.skipped
                );
                text.extend(cluster.error.as_ref().map(|error| format!("; cannot store: {error}")));
                rows.push(("cluster", text));
            }
            rows
        }
    };
    output::table(rows.into_iter().map(|(label, value)| [format!("    {label}"), value]))
}

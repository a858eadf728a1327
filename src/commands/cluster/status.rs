//! `epochring cluster status`

use std::collections::BTreeSet;

use bytesize::ByteSize;
use epochring_monitoring::cluster::{
    ClusterClient, CompanionReport, Health, NodeReport, RelocatorReport, StoreReport,
};
use epochring_protocol::placement::OWNERS;
use epochring_protocol::status::{
    ClusterStatus, CompanionStatus, NodeStatus, Phase, RelocatorStatus, RingStatus,
};
use epochring_service::output;
use epochring_store::blocks::{Blocks, Progress};
use serde_json::json;

use super::{compact, progress, retention};
use crate::commands::{ReportFlags, print};

pub(super) async fn run(flags: ReportFlags) -> anyhow::Result<()> {
    let (admin, cluster) = (ClusterClient::default(), &flags.cluster.cluster);
    let store = epochring_store::open(cluster)?;
    let blocks = Blocks::new(store.clone());
    if let Some(report) = admin.followed_store(cluster, &store).await? {
        return print_followed_store(
            &report,
            &blocks.progress().await?,
            &admin.relocators(&*store).await?,
            flags.json,
        );
    }
    let (ring, nodes) = admin.nodes(cluster).await?;
    // If too few nodes are up to list the relocators, the nodes are still shown before the error.
    let relocators = admin.relocators(&*store).await;
    let compaction = if relocators.is_ok() { blocks.progress().await.ok() } else { None };
    let copies = ring.members.len().clamp(1, OWNERS);
    if flags.json {
        let listed = relocators.as_ref().ok();
        let report = json!({"copies": copies, "ring": ring, "nodes": nodes, "relocators": listed, "compaction": compaction});
        output::json(&report)?;
        return Ok(relocators.map(drop)?);
    }

    let up = nodes.iter().filter_map(|report| report.node.up()).count();
    let copies = ["only one copy", "only two copies", "three copies"][copies - 1];
    let (all, remarks) = (nodes.len(), remarks(&ring));
    output::line(format_args!("Ring: {up} of {all} nodes up, {copies} of each value{remarks}"))?;
    output::line(output::printable(&retention::describe(&ring)))?;
    output::line(format_args!(
        "{}\n",
        compaction.as_ref().map_or("Compaction: unknown".into(), compact::describe)
    ))?;
    let heading = ["NODE", "URL", "ZONE", "WEIGHT", "RECORDS", "DISK", "STATE", "COMPANION"];
    print::table(heading, nodes.iter().map(node_row))?;

    let mut rows = Vec::new();
    for node in nodes.iter().filter_map(|report| report.node.up()) {
        rows.extend(background(node).into_iter().map(|text| (&*node.name, text)));
    }
    if !rows.is_empty() {
        output::line("\nIn the background")?;
        print::details(rows)?;
    }
    print_relocators(&relocators?)
}

fn print_followed_store(
    store: &StoreReport,
    compaction: &Progress,
    relocators: &[RelocatorReport],
    is_json: bool,
) -> anyhow::Result<()> {
    if is_json {
        return output::json(
            &json!({"store": store, "relocators": relocators, "compaction": compaction}),
        );
    }
    let StoreReport { address, retention, companions } = store;
    output::line(format_args!("Store: {}\nRetention: {retention}", output::printable(address)))?;
    output::line(format_args!("{}\n", compact::describe(compaction)))?;
    let row = |CompanionReport { member, companion }: &CompanionReport| {
        let shares = companion.up().map_or("-".into(), |it| format!("{} of 32", it.shares));
        [member.url.clone(), shares, describe_companion(companion)]
    };
    if !companions.is_empty() {
        print::table(["COMPANION", "SHARES", "STATE"], companions.iter().map(row))?;
    }
    if companions.iter().all(|report| report.companion.up().is_none()) {
        output::line("No companion is running, so no result is stored and nothing is merged.")?;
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
    let (segments, sent) = (|number| output::count(number, "segment"), ByteSize(work.bytes_sent));
    let (copied, rewritten) = (work.copies_repaired, work.segments_rewritten);
    let counts = [
        (node.damaged, format!("has {} damaged", records(node.damaged))),
        (node.handoff_records, format!("holds {} for others", records(node.handoff_records))),
        (work.copies_sent, format!("sent {} ({sent})", records(work.copies_sent))),
        (work.read_repairs, format!("repaired {} on reads", records(work.read_repairs))),
        (work.bytes_scrubbed, format!("scrubbed {}", ByteSize(work.bytes_scrubbed))),
        (copied, format!("repaired {} from other copies", records(copied))),
        (work.segments_expired, format!("expired {}", segments(work.segments_expired))),
        (rewritten, format!("rewrote {}", segments(rewritten))),
    ];
    let done = Vec::from_iter(counts.into_iter().filter(|it| it.0 > 0).map(|(_, text)| text));
    let summary = (!done.is_empty()).then(|| done.join(", "));
    node.tasks.iter().map(progress::describe).chain(summary).collect()
}

fn print_relocator(report: &RelocatorReport) -> anyhow::Result<()> {
    let RelocatorReport { cell, dc, udp, http, relocator, .. } = report;
    let title = output::printable(&format!("Relocator {cell}, DC {dc}, udp://{udp}, {http}"));
    output::line(format_args!("\n{title}"))?;
    let advice = "start it on its folder, or if that is gone, `cluster retire` it";
    print::details(match relocator {
        Health::Down { error } => vec![("down", format!("{error}; {advice}"))],
        Health::Up(status) => relocator_rows(status),
    })
}

fn relocator_rows(status: &RelocatorStatus) -> Vec<(&str, String)> {
    let books = &status.books;
    let kept = match books.rejected_kept {
        0 => String::new(),
        kept => format!("; `read --type _rejected` has {kept} of them"),
    };
    let receive_buffer = match (status.receive_sockets, ByteSize(status.receive_buffer_bytes)) {
        (..=1, size) => size.to_string(),
        (sockets, size) => format!("{sockets} sockets of {size}"),
    };
    let mut rows = vec![
        ("received", books.received.to_string()),
        ("stored", books.stored.to_string()),
        ("pending", format!("{} ({} in the spool)", books.pending, ByteSize(status.spool_bytes))),
        ("rejected", format!("{}{kept}", books.rejected)),
        ("dropped", books.describe_dropped()),
        ("retagged", books.retagged.to_string()),
        ("receive buffer", receive_buffer),
    ];
    if status.refused_requests.total() > 0 {
        rows.push(("refused requests", status.refused_requests.to_string()));
    }
    rows.extend(status.refusal.as_ref().map(|cause| ("takes nothing", cause.clone())));
    for ClusterStatus { name, waiting, skipped, error } in &status.clusters {
        if status.clusters.len() > 1 || error.is_some() {
            let mut text = format!("{name}: {waiting} waiting, {skipped} skipped");
            text.extend(error.as_ref().map(|error| format!("; cannot store: {error}")));
            rows.push(("cluster", text));
        }
    }
    rows
}

//! `epochring cluster`

use bytesize::ByteSize;
use serde_json::json;

use super::ReportFlags;
use crate::output;
use crate::survey::{Health, NodeReport, RelocatorReport, Survey};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the nodes, their companions, and each relocator's books
    Status(ReportFlags),
}

pub async fn run(Command::Status(flags): Command) -> anyhow::Result<()> {
    let (survey, cluster) = (Survey::new(), &flags.cluster.cluster);
    let nodes = survey.nodes(cluster).await?;
    // The nodes are worth showing most of all when too few are up to list the relocators.
    let relocators = survey.relocators(&*epochring_store::open(cluster)?).await;
    let copies = nodes.len().min(3);
    if flags.json {
        output::json(
            &json!({ "copies": copies, "nodes": nodes, "relocators": relocators.as_ref().ok() }),
        )?;
        return Ok(relocators.map(drop)?);
    }

    let up = nodes.iter().filter_map(|report| report.node.up()).count();
    let copies = ["one copy", "two copies", "three copies"][copies - 1];
    output::line(format_args!("Ring: {up} of {} nodes up, {copies} of each value\n", nodes.len()))?;
    let heading = ["NODE", "URL", "RECORDS", "DISK", "STATE", "COMPANION"].map(String::from);
    output::table([heading].into_iter().chain(nodes.iter().map(node_row)))?;
    let relocators = relocators?;
    if relocators.is_empty() {
        output::line("\nNo relocator is running.")?;
    }
    relocators.iter().try_for_each(print_relocator)
}

fn node_row(NodeReport { member, node, companion }: &NodeReport) -> [String; 6] {
    let (records, disk, state) = match node {
        Health::Up(node) => {
            (node.records.to_string(), ByteSize(node.bytes).to_string(), "up".into())
        }
        Health::Down { error } => ("-".into(), "-".into(), format!("down: {error}")),
    };
    let companion = match companion {
        Health::Up(companion) => {
            let shed: u64 = companion.substreams.values().map(|stats| stats.shed.total()).sum();
            let run = output::count(companion.chunks_read, "chunk");
            format!("up: {run} run, {} waiting, {shed} shed", companion.chunks_waiting)
        }
        Health::Down { .. } if node.up().is_none() => "-".into(),
        Health::Down { error } => format!("down: {error}"),
    };
    [member.name.clone(), member.url.clone(), records, disk, state, companion]
}

fn print_relocator(
    RelocatorReport { cell, dc, udp, relocator }: &RelocatorReport,
) -> anyhow::Result<()> {
    output::line(format_args!(
        "\n{}",
        output::printable(&format!("Relocator {cell}, DC {dc}, udp://{udp}"))
    ))?;
    let rows = match relocator {
        Health::Down { error } => {
            vec![("down", format!("{error}; start it on its folder to send what it had sealed"))]
        }
        Health::Up(status) => {
            let books = &status.books;
            let mut rows = vec![
                ("received", books.received.to_string()),
                ("stored", books.stored.to_string()),
                (
                    "pending",
                    format!("{} ({} in the spool)", books.pending, ByteSize(status.spool_bytes)),
                ),
                ("rejected", books.rejected.to_string()),
                ("dropped", books.dropped.to_string()),
                ("retagged", books.retagged.to_string()),
                ("receive buffer", ByteSize(status.receive_buffer_bytes).to_string()),
            ];
            rows.extend(status.store_error.clone().map(|error| ("cannot store", error)));
            rows
        }
    };
    output::table(rows.into_iter().map(|(label, value)| [format!("    {label}"), value]))
}

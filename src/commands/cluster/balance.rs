//! `epochring cluster balance`

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::ensure;
use bytesize::ByteSize;
use epochring_monitoring::cluster::{ClusterClient, Health};
use epochring_protocol::status::{SOURCES_PATH, SourceRate};
use epochring_service::output;
use futures_util::future::join_all;
use serde::Serialize;
use serde_json::json;

use crate::commands::{ReportFlags, print};

/// A relocator, with its events a second.
#[derive(Debug, Serialize)]
struct Load {
    relocator: String,
    dc: String,
    now: f64,
    proposed: f64,
}

/// A sender, summed over the relocators of one DC.
#[derive(Debug, Default, Serialize)]
struct Assignment {
    source: String,
    events_per_second: f64,
    bytes_per_second: f64,
    from: Vec<String>,
    to: String,
}

pub(super) async fn run(flags: ReportFlags) -> anyhow::Result<()> {
    let admin = ClusterClient::default();
    let reports = admin.relocators(&*epochring_store::open(&flags.cluster.cluster)?).await?;
    let rates = join_all(reports.iter().map(|report| admin.get(&report.http, SOURCES_PATH))).await;
    let mut measured = Vec::new();
    for (report, rates) in reports.into_iter().zip(rates) {
        match (report.relocator, rates) {
            (Health::Up(_), Health::Up(rates)) => measured.push((report.udp, report.dc, rates)),
            (Health::Down { error }, _) | (_, Health::Down { error }) => {
                print::note(format!("{} is left out, with its senders: {error}", report.cell));
            }
        }
    }
    ensure!(!measured.is_empty(), "no relocator of this cluster has told its senders' rates");
    let (loads, assignments) = propose(measured);
    if flags.json {
        return output::json(&json!({"relocators": loads, "sources": assignments}));
    }
    let rate = |rate: f64| format!("{rate:.1}");
    let rows = assignments.iter().map(|it| {
        let to = if it.from == [&*it.to] { "stay" } else { &it.to };
        let bytes = ByteSize(it.bytes_per_second as u64).to_string();
        [it.source.clone(), rate(it.events_per_second), bytes, it.from.join(" "), to.into()]
    });
    print::table(["SOURCE", "EVENTS/S", "BYTES/S", "SENDS TO", "PROPOSED"], rows)?;
    output::line("")?;
    let rows = loads.into_iter().map(|it| [it.relocator, it.dc, rate(it.now), rate(it.proposed)]);
    print::table(["RELOCATOR", "DC", "EVENTS/S", "PROPOSED"], rows)
}

/// Gives the largest source first to the least loaded relocator. A source stays in its DC, since
/// that may be a tag of its events, and where two relocators are level it stays where it is.
fn propose(measured: Vec<(String, String, Vec<SourceRate>)>) -> (Vec<Load>, Vec<Assignment>) {
    let (mut loads, mut sources) = (Vec::new(), BTreeMap::<(String, IpAddr), Assignment>::new());
    for (relocator, dc, rates) in measured {
        let mut now = 0.0;
        for rate in rates {
            // Agents have no address here. They balance themselves, so their load is left out.
            let Some(address) = rate.address else { continue };
            now += rate.events_per_second;
            let source = sources.entry((dc.clone(), address)).or_default();
            source.source = address.to_string();
            source.events_per_second += rate.events_per_second;
            source.bytes_per_second += rate.bytes_per_second;
            source.from.push(relocator.clone());
        }
        loads.push(Load { relocator, dc, now, proposed: 0.0 });
    }
    loads.sort_by(|a, b| (&a.dc, &a.relocator).cmp(&(&b.dc, &b.relocator)));
    let mut sources = Vec::from_iter(sources);
    sources.sort_by(|(_, a), (_, b)| b.events_per_second.total_cmp(&a.events_per_second));
    for ((dc, _), source) in &mut sources {
        let is_a_move = |load: &Load| !source.from.contains(&load.relocator);
        let same_dc = loads.iter_mut().filter(|load| load.dc == *dc);
        let least = same_dc
            .min_by(|a, b| a.proposed.total_cmp(&b.proposed).then(is_a_move(a).cmp(&is_a_move(b))));
        if let Some(least) = least {
            least.proposed += source.events_per_second;
            source.to.clone_from(&least.relocator);
        }
    }
    (loads, sources.into_iter().map(|(_, source)| source).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_source_goes_first_to_the_least_loaded_relocator_of_its_dc() {
        let relocator = |name: &str, dc: &str, rates: &[(u8, f64)]| {
            let rate = |&(host, events_per_second): &(u8, f64)| SourceRate {
                address: (host > 0).then_some([192, 0, 2, host].into()),
                events_per_second,
                bytes_per_second: 0.0,
            };
            (name.to_owned(), dc.to_owned(), rates.iter().map(rate).collect())
        };
        let (loads, assignments) = propose(vec![
            relocator("a", "1", &[(0, 500.0), (4, 5.0)]),
            relocator("b", "1", &[(1, 50.0), (2, 30.0), (3, 25.0), (4, 5.0)]),
            relocator("far", "2", &[]),
        ]);
        let moves =
            Vec::from_iter(assignments.iter().map(|it| format!("{}>{}", &it.source[8..], it.to)));
        assert_eq!(moves, ["1>b", "2>a", "3>a", "4>b"]);
        assert_eq!(Vec::from_iter(loads.iter().map(|load| load.proposed)), [55.0, 60.0, 0.0]);
    }
}

//! What a node tells Riak's clients and monitors of itself: `/` and `/stats`.

use axum::Json;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use epochring_runtime::files;
use serde_json::{Map, Value, json};

use super::{Answer, Request};
use crate::api::riak::RIAK_VERSION;
use crate::api::status;
use crate::traffic::Samples;

/// Clients look a feature up here by its name, some of which come twice.
const RESOURCES: &str = concat!(
    r#"{"riak_kv_wm_buckets":"/riak","riak_kv_wm_buckets":"/buckets","#,
    r#""riak_kv_wm_bucket_type":"/types","riak_kv_wm_index":"/buckets","#,
    r#""riak_kv_wm_keylist":"/buckets","riak_kv_wm_object":"/riak","riak_kv_wm_object":"/buckets","#,
    r#""riak_kv_wm_ping":"/ping","riak_kv_wm_preflist":"/buckets","#,
    r#""riak_kv_wm_props":"/buckets","riak_kv_wm_stats":"/stats"}"#
);

pub(super) fn resources(request: &Request) -> Answer {
    request.allow("GET, HEAD")?;
    Ok(([(CONTENT_TYPE, "application/json")], RESOURCES).into_response())
}

pub(super) fn stats(request: &Request) -> Answer {
    request.allow("GET, HEAD")?;
    let (api, view) = (&request.api, request.api.membership.view()?);
    let (status, traffic, members) =
        (status::of(api), &api.coordinator.traffic, &view.ring.members);
    let connected = view.other_peers().filter(|peer| !peer.is_suspect());
    let shares = members.iter().map(|member| format!("{{'{}',{}}}", member.name, member.weight));
    let weights: u64 = members.iter().map(|member| u64::from(member.weight)).sum();
    let loads = view.other_peers().filter_map(|peer| peer.with_report(|report| report.bytes));
    let described = json!({
        "nodename": status.name,
        "connected_nodes": Vec::from_iter(connected.map(|peer| &peer.name)),
        "ring_members": Vec::from_iter(members.iter().map(|member| &member.name)),
        "ring_num_partitions": weights,
        "ring_creation_size": weights,
        "ring_ownership": format!("[{}]", Vec::from_iter(shares).join(",")),
        "storage_backend": "epochring_segments",
        "riak_kv_version": RIAK_VERSION,
        "epochring_version": env!("CARGO_PKG_VERSION"),
        "disk_bytes": status.bytes,
        "ring_disk_bytes": loads.fold(status.bytes, u64::saturating_add),
        "postcommit_fail": status.chunks_unannounced,
        "memory_total": resident_bytes(),
    });
    let mut stats = described.as_object().cloned().unwrap_or_default();
    for (name, meter) in [
        ("node_gets", &traffic.gets),
        ("node_puts", &traffic.puts),
        ("vnode_gets", &api.replica.reads),
        ("vnode_puts", &api.replica.writes),
        ("read_repairs", &traffic.read_repairs),
    ] {
        stats.insert(name.into(), meter.last_minute().into());
        stats.insert(format!("{name}_total"), meter.total().into());
    }
    add_samples(&mut stats, "node_get_fsm_time", &traffic.get_micros);
    add_samples(&mut stats, "node_put_fsm_time", &traffic.put_micros);
    add_samples(&mut stats, "node_get_fsm_objsize", &traffic.got_bytes);
    Ok(Json(stats).into_response())
}

fn add_samples(stats: &mut Map<String, Value>, name: &str, samples: &Samples) {
    let sorted = samples.sorted();
    let mean = sorted.iter().sum::<u64>().checked_div(sorted.len() as u64).unwrap_or(0);
    stats.insert(format!("{name}_mean"), mean.into());
    for (suffix, percent) in [("median", 50), ("95", 95), ("99", 99), ("100", 100)] {
        let sample = sorted.get((sorted.len() * percent).div_ceil(100).saturating_sub(1));
        stats.insert(format!("{name}_{suffix}"), sample.copied().unwrap_or(0).into());
    }
}

/// From Linux's `/proc`, which never waits for a disk.
fn resident_bytes() -> Option<u64> {
    let statm = files::read_text("/proc/self/statm".as_ref()).ok()?;
    let pages: u64 = statm.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

//! A node's status report and metrics.

use std::sync::atomic::Ordering::Relaxed;

use epochring_protocol::status::{NodeStatus, Phase, RingStatus, Task, Work};
use epochring_runtime::lock;
use epochring_service::metrics::Metrics;

use crate::api::Api;
use crate::membership::{MemberStatus, SyncGoal, View};

pub(super) fn of(api: &Api) -> NodeStatus {
    let parts = api.replica.disk.parts();
    let work = api.repair.work().clone();
    let damaged = api.replica.disk.damaged().len() as u64;
    let status = NodeStatus {
        name: api.membership.config.name.clone(),
        segments: parts.len() as u64,
        records: parts.iter().map(|part| part.extent().keys).sum(),
        bytes: parts.iter().map(|part| part.extent().bytes).sum(),
        records_written: api.replica.disk.records_written(),
        handoff_records: api.membership.load.handoff_records.load(Relaxed),
        damaged,
        write_failure: api.replica.disk.write_failure(),
        work: Work { read_repairs: api.coordinator.traffic.read_repairs.total(), ..work },
        chunks_read_locally: api.coordinator.traffic.chunks_read_locally.load(Relaxed),
        chunks_read_remotely: api.coordinator.traffic.chunks_read_remotely.load(Relaxed),
        hooks_pending: api.hook.pending(),
        chunks_unannounced: api.hook.missed.chunks.load(Relaxed),
        ..NodeStatus::default()
    };
    match api.membership.status() {
        MemberStatus::NoRing => {
            let blocker =
                lock(&api.cluster.waiting_for).as_ref().map(|cause| format!("waits for {cause}"));
            let tasks = vec![Task { what: "entering a ring".into(), percent: 0, blocker }];
            NodeStatus { tasks, ..status }
        }
        MemberStatus::Left(_) => NodeStatus { phase: Phase::Left, ..status },
        MemberStatus::Member(view) => {
            let suspects = view.other_peers().filter(|peer| peer.is_suspect());
            NodeStatus {
                phase: phase(api, &view),
                ring: Some(ring_status(api, &view)),
                suspects: suspects.map(|peer| peer.name.clone()).collect(),
                tasks: tasks(api, &view),
                ..status
            }
        }
    }
}

fn phase(api: &Api, view: &View) -> Phase {
    let is_new = view.ring.former.iter().all(|member| member.id != view.own_peer().id);
    match view.own < view.ring.members.len() {
        false => Phase::Leaving,
        true if !api.replica.is_authoritative() => Phase::Rebuilding,
        true if view.ring.is_moving() && is_new => Phase::Joining,
        true => Phase::Member,
    }
}

fn ring_status(api: &Api, view: &View) -> RingStatus {
    let (ring, mut members) = (&view.ring, Vec::from_iter(view.addressed()));
    let mut leaving = members.split_off(ring.members.len());
    leaving.retain(|member| !ring.dead.contains(&member.id));
    RingStatus {
        cluster: ring.cluster,
        version: ring.version,
        members,
        leaving,
        is_moving: ring.is_moving(),
        policy: ring.policy.clone(),
        watermark: view.watermark(api.membership.cutoff()),
    }
}

fn percent(done: u64, all: u64) -> u64 {
    (done * 100).checked_div(all).unwrap_or(0).min(99)
}

fn tasks(api: &Api, view: &View) -> Vec<Task> {
    let states = lock(&api.repair.sync_states).clone();
    let (goal, mut tasks) = (SyncGoal::of(&api.membership, view), Vec::new());
    for peer in view.other_peers() {
        let state = states.get(&peer.id).cloned().unwrap_or_default();
        if !state.reached.covers(&goal) {
            let is_down = peer.is_suspect().then(|| format!("{} does not answer", peer.name));
            tasks.push(Task {
                what: format!("sending to {}", peer.name),
                percent: percent(state.progress.0, state.progress.1),
                blocker: is_down.or(state.error),
            });
        }
    }

    let (rebuild, scrub) = api.membership.with(|saved| (saved.rebuild, saved.scrub));
    if let Some(rebuild) = rebuild {
        let others = Vec::from_iter(view.other_peers());
        let done = others.iter().filter(|peer| peer.has_refilled(view.ring.layout, rebuild));
        let down = others.iter().find(|peer| peer.is_suspect());
        tasks.push(Task {
            what: "rebuilding".into(),
            percent: percent(done.count() as u64, others.len() as u64),
            blocker: down.map(|peer| format!("{} does not answer", peer.name)),
        });
    }
    if let Some(next) = (view.ring.repairs > scrub.repairs).then_some(0).or(scrub.next) {
        let parts = api.replica.disk.parts();
        let done = parts.iter().filter(|part| part.number() < next).count();
        let percent = percent(done as u64, parts.len() as u64);
        tasks.push(Task { what: "scrubbing".into(), percent, blocker: None });
    }
    tasks
}

/// Adds a status to the metrics of a scrape.
pub(super) fn report(status: &NodeStatus, metrics: &mut Metrics) {
    let (work, is_moving) = (&status.work, status.ring.as_ref().is_some_and(|ring| ring.is_moving));
    for (name, help, value) in [
        ("suspects", "Nodes that fail or lag", status.suspects.len() as u64),
        ("segments", "Segment files", status.segments),
        ("records", "Records in the segments", status.records),
        ("disk_bytes", "Size of the segments", status.bytes),
        ("strays", "Hints and moved keys held for other nodes", status.handoff_records),
        ("damaged", "Records that wait for a good copy", status.damaged),
        ("unwritable", "1 while the disk refuses writes", status.write_failure.is_some().into()),
        ("rebuilding", "1 while it is refilled", (status.phase == Phase::Rebuilding).into()),
        ("moving", "1 while keys move between members", is_moving.into()),
    ] {
        metrics.gauge(&format!("node_{name}"), help, value);
    }
    for (name, help, count) in [
        ("records_written", "Records appended to segments", status.records_written),
        ("chunks_read_locally", "Chunks read from this disk", status.chunks_read_locally),
        ("chunks_read_remotely", "Chunks read from other nodes", status.chunks_read_remotely),
        ("chunks_unannounced", "Chunks that no companion heard of", status.chunks_unannounced),
        ("keys_offered", "Keys that other nodes were asked about", work.keys_offered),
        ("copies_sent", "Records sent to nodes that lacked them", work.copies_sent),
        ("sent_bytes", "Size of the records sent", work.bytes_sent),
        ("read_repairs", "Records sent because of a read", work.read_repairs),
        ("strays_released", "Hints and moved keys dropped", work.handoff_records_released),
        ("scrubbed_bytes", "Bytes read by the scrub", work.bytes_scrubbed),
        ("copies_mended", "Damaged records replaced", work.copies_repaired),
        ("segments_expired", "Segments unlinked whole", work.segments_expired),
        ("segments_rewritten", "Segments compacted", work.segments_rewritten),
    ] {
        metrics.counter(&format!("node_{name}"), help, count);
    }
}

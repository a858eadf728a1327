//! The processor time of a tree of processes, from Linux's `/proc`.

use std::collections::BTreeMap;
use std::fs;

/// User and system seconds, by role.
pub(super) type Usage = BTreeMap<String, f64>;

struct Process {
    pid: u32,
    parent: u32,
    /// Its own, and those of the children that it has reaped, such as killed workers.
    ticks: u64,
}

/// What `root` and all its descendants have used so far, or `None` without `/proc`.
pub(super) fn by_role(root: u32) -> Option<Usage> {
    let pids = fs::read_dir("/proc")
        .ok()?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let all: Vec<Process> = pids.filter_map(read_process).collect();
    let ticks_per_second = rustix::param::clock_ticks_per_second() as f64;
    let (mut usage, mut unvisited) =
        (Usage::new(), vec![all.iter().find(|process| process.pid == root)?]);
    while let Some(process) = unvisited.pop() {
        *usage.entry(role_of(process.pid)).or_default() += process.ticks as f64 / ticks_per_second;
        unvisited.extend(all.iter().filter(|child| child.parent == process.pid));
    }
    Some(usage)
}

pub(super) fn since(mut now: Usage, before: &Usage) -> Usage {
    now.iter_mut().for_each(|(role, seconds)| *seconds -= before.get(role).unwrap_or(&0.0));
    now
}

fn read_process(pid: u32) -> Option<Process> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The second field is a name in brackets, which may hold spaces. These follow it.
    let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    let ticks =
        fields.get(11..15)?.iter().map(|field| field.parse::<u64>().ok()).sum::<Option<_>>()?;
    Some(Process { pid, parent: fields.get(1)?.parse().ok()?, ticks })
}

fn role_of(pid: u32) -> String {
    let arguments = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    match arguments.split('\0').nth(1) {
        Some(role @ ("up" | "node" | "companion" | "console" | "relocator")) => role.to_owned(),
        _ => "worker".to_owned(),
    }
}

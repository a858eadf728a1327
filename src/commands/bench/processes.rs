//! The processor time and memory of a tree of processes, from Linux's `/proc`.

use std::collections::BTreeMap;
use std::fs;

/// A figure for each role.
pub(super) type Usage = BTreeMap<String, f64>;

struct Process {
    pid: u32,
    parent: u32,
    /// Its own, and those of the children that it has reaped, such as killed workers.
    ticks: u64,
}

/// `root` and all its descendants, or `None` without `/proc`.
fn tree(root: u32) -> Option<Vec<Process>> {
    let entries = fs::read_dir("/proc").ok()?.flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let mut others: Vec<Process> = pids.filter_map(read_process).collect();
    let (mut tree, mut visited) = (vec![read_process(root)?], 0);
    while let Some(parent) = tree.get(visited).map(|process| process.pid) {
        tree.extend(others.extract_if(.., |child| child.parent == parent));
        visited += 1;
    }
    Some(tree)
}

/// The user and system seconds that they have used so far.
pub(super) fn cpu_seconds(root: u32) -> Option<Usage> {
    let (mut usage, ticks_per_second) = (Usage::new(), rustix::param::clock_ticks_per_second());
    for Process { pid, ticks, .. } in tree(root)? {
        *usage.entry(role_of(pid)).or_default() += ticks as f64 / ticks_per_second as f64;
    }
    Some(usage)
}

/// The highest resident size of any daemon in each role. A companion's includes its workers'.
pub(super) fn peak_mebibytes(root: u32) -> Option<Usage> {
    let (tree, mut usage) = (tree(root)?, Usage::new());
    let peak = |process: &Process| {
        let status = fs::read_to_string(format!("/proc/{}/status", process.pid)).ok()?;
        let kibibytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
        Some(kibibytes.parse::<f64>().ok()? / 1024.0)
    };
    for daemon in tree.iter().filter(|process| process.parent == root) {
        let family = tree.iter().filter(|it| it.pid == daemon.pid || it.parent == daemon.pid);
        let highest = usage.entry(role_of(daemon.pid)).or_default();
        *highest = highest.max(family.filter_map(peak).sum());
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

//! How a worker holds itself, and the commands that it starts, to the limits.

use std::io;
use std::time::Duration;

use libc::timeval;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

use crate::Limits;

/// Lowers this process's priority, and keeps a crash from leaving a core file.
pub(super) fn lower_priority(niceness: i32) -> io::Result<()> {
    rustix::process::nice(niceness)?;
    // When the machine runs out of memory, a worker must go before a node does. Not every system
    // has this file, and the limits hold without it.
    _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    Ok(setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?)
}

fn cap(resource: Resource, amount: u64) -> io::Result<()> {
    let maximum = getrlimit(resource).maximum;
    let current = Some(amount.min(maximum.unwrap_or(u64::MAX)));
    Ok(setrlimit(resource, Rlimit { current, maximum })?)
}

/// Makes allocations fail beyond `bytes`. Only Linux counts mapped memory against this limit.
pub(super) fn cap_memory(bytes: u64) -> io::Result<()> {
    if cfg!(target_os = "linux") { cap(Resource::Data, bytes) } else { Ok(()) }
}

/// For a process that is about to become a command. The timer outlives an `exec`, and the coarser
/// limit on CPU also binds whatever the command starts.
pub(crate) fn limit_command(limits: &Limits) -> io::Result<()> {
    cap_memory(limits.memory_bytes)?;
    cap(Resource::Cpu, limits.cpu().as_secs().saturating_add(1))?;
    set_cpu_timer(limits.cpu())
}

/// Runs `work` and measures its processor time. Past `cpu`, SIGPROF ends this process.
pub(super) fn metered<T>(cpu: Duration, work: impl FnOnce() -> T) -> io::Result<(T, Duration)> {
    // While a timer is set, the clock of the whole process moves only at the kernel's ticks.
    let own = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let before = own() + children_cpu();
    // A timer of zero would be no timer.
    set_cpu_timer(cpu.max(Duration::from_millis(1)))?;
    let result = work();
    set_cpu_timer(Duration::ZERO)?;
    Ok((result, (own() + children_cpu()).saturating_sub(before)))
}

/// The processor time of all children that have ended.
#[allow(unsafe_code, reason = "a system call that rustix does not wrap")]
pub(crate) fn children_cpu() -> Duration {
    // SAFETY: `rusage` is all integers, so zeros are valid, and the call only writes to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    let duration = |time: timeval| {
        Duration::from_secs(time.tv_sec as u64) + Duration::from_micros(time.tv_usec as u64)
    };
    duration(usage.ru_utime) + duration(usage.ru_stime)
}

#[allow(unsafe_code, reason = "a system call that rustix does not wrap")]
fn set_cpu_timer(after: Duration) -> io::Result<()> {
    let it_value = timeval { tv_sec: after.as_secs() as _, tv_usec: after.subsec_micros() as _ };
    let timer = libc::itimerval { it_interval: timeval { tv_sec: 0, tv_usec: 0 }, it_value };
    // SAFETY: `timer` outlives the call, and a null pointer asks for no old value.
    match unsafe { libc::setitimer(libc::ITIMER_PROF, &timer, std::ptr::null_mut()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

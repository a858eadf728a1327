//! What one substream may use on one chunk, and how a worker holds itself to that.

use std::io;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Storage comes first when the cores are busy.
const NICENESS: i32 = 10;

/// Past any of these, a result is shed.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Limits {
    /// Processor time.
    pub cpu: Duration,
    /// Time in all.
    pub time: Duration,
    /// The worker's memory, which also holds the decoded chunk.
    pub memory_bytes: u64,
    /// The size of the result once compressed.
    pub result_bytes: u64,
}

/// Lowers this process's priority, and keeps a crash from leaving a core file.
pub(super) fn step_back() -> io::Result<()> {
    rustix::process::nice(NICENESS)?;
    Ok(setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?)
}

/// Makes allocations fail beyond `bytes`. Only Linux counts mapped memory against this limit.
pub(super) fn cap_memory(bytes: u64) -> io::Result<()> {
    if !cfg!(target_os = "linux") {
        return Ok(());
    }
    let maximum = getrlimit(Resource::Data).maximum;
    let current = Some(bytes.min(maximum.unwrap_or(u64::MAX)));
    Ok(setrlimit(Resource::Data, Rlimit { current, maximum })?)
}

/// Runs `work` and measures its processor time. Past `cpu`, SIGPROF ends this process.
pub(super) fn metered<T>(cpu: Duration, work: impl FnOnce() -> T) -> io::Result<(T, Duration)> {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let before = used();
    // A timer of zero would be no timer.
    set_cpu_timer(cpu.max(Duration::from_millis(1)))?;
    let result = work();
    set_cpu_timer(Duration::ZERO)?;
    Ok((result, used().saturating_sub(before)))
}

#[allow(unsafe_code, reason = "a system call that rustix does not wrap")]
fn set_cpu_timer(after: Duration) -> io::Result<()> {
    let timer = libc::itimerval {
        it_interval: libc::timeval { tv_sec: 0, tv_usec: 0 },
        it_value: libc::timeval {
            tv_sec: after.as_secs() as _,
            tv_usec: after.subsec_micros() as _,
        },
    };
    // SAFETY: `timer` outlives the call, and a null pointer asks for no old value.
    match unsafe { libc::setitimer(libc::ITIMER_PROF, &timer, std::ptr::null_mut()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

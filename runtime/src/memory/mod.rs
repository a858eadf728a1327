//! The allocator policy of both programs.
//!
//! Large buffers come from the system's allocator, which keeps them for reuse and is trimmed once a
//! minute. A program that also makes very many small allocations installs `BySize` in front of it.

#[cfg(feature = "mimalloc")]
mod by_size;

#[cfg(feature = "mimalloc")]
pub use self::by_size::BySize;

/// Lets glibc reuse freed buffers of a few megabytes. By default it returns them to the kernel,
/// and every second's chunks then pay for their pages again.
///
/// Buffers pass from thread to thread, and each arena keeps its own peak. So there are few arenas:
/// with the default of eight to a core, a relocator holds over twice the memory.
#[allow(unsafe_code, reason = "a call into the C library that nothing wraps")]
pub fn keep_freed_buffers() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (setting, value) in [
        (libc::M_MMAP_THRESHOLD, 16 << 20),
        (libc::M_TRIM_THRESHOLD, 32 << 20),
        (libc::M_ARENA_MAX, crate::cores().div_ceil(2) as _),
    ] {
        // SAFETY: `mallopt` takes two integers. If it refuses them, the defaults stay.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Returns free pages to the kernel once a minute, so that a burst's peak does not stay for good.
#[allow(unsafe_code, reason = "a call into the C library that nothing wraps")]
pub fn trim_now_and_then() -> std::io::Result<()> {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    std::thread::Builder::new().name("trimmer".into()).spawn(|| {
        loop {
            std::thread::sleep(std::time::Duration::from_secs(60));
            // SAFETY: it takes an integer, and the allocator's own locks.
            unsafe { libc::malloc_trim(0) };
        }
    })?;
    Ok(())
}

//! The allocator's settings.

/// Lets glibc reuse freed buffers of a few megabytes. By default it returns them to the kernel,
/// and every second's chunks then pay for their pages again.
#[allow(unsafe_code, reason = "a call into the C library that nothing wraps")]
pub fn keep_freed_buffers() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (setting, bytes) in [(libc::M_MMAP_THRESHOLD, 16 << 20), (libc::M_TRIM_THRESHOLD, 32 << 20)]
    {
        // SAFETY: `mallopt` takes two integers. If it refuses them, the defaults stay.
        unsafe { libc::mallopt(setting, bytes) };
    }
}

//! Makes glibc's allocator give freed memory back to the system. Other C libraries do that by
//! themselves, and there these functions do nothing.
#![cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "only libc has these calls"))]

/// Fixes two thresholds that glibc otherwise raises as large blocks are freed, until each thread
/// keeps up to 64 MiB that [`trim`] cannot reach. The one for mapping a block by itself is above the
/// longest line, since mapping each large reply anew would double its cost.
pub fn fix_thresholds() {
    #[cfg(target_env = "gnu")]
    for (parameter, bytes) in
        [(libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 8 << 20)]
    {
        // SAFETY: it takes no pointer, and each value is valid at any time.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}

/// Gives back the free pages that lie between blocks in use. A thread that allocates meanwhile may
/// have to wait, so call it seldom.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and locks each arena that it works on.
    unsafe {
        libc::malloc_trim(0)
    };
}

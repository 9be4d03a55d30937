//! Makes glibc's allocator give freed memory back to the system. With another C library these
//! functions do nothing.
#![cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "only libc has these calls"))]

/// Fixes two thresholds that glibc otherwise raises as large blocks are freed, until each thread
/// keeps up to 64 MiB that [`trim`] cannot reach.
///
/// A queue of many lines is mapped by itself, so that it grows without leaving holes in the heap.
/// The buffer for one line of `line_bytes_max` is not, since mapping it each time doubles its cost.
#[cfg_attr(not(target_env = "gnu"), expect(unused_variables, reason = "it has no thresholds"))]
pub fn fix_thresholds(line_bytes_max: usize) {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and each value is valid at any time.
    unsafe {
        let mapped_from = line_bytes_max.saturating_mul(4).clamp(4 << 20, 32 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, mapped_from as libc::c_int);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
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

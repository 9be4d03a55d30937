//! Makes glibc's allocator give freed memory back to the system. With another C library these
//! functions have no effect on that.
#![cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "only libc has these calls"))]

use slab::Slab;

/// The lowest size from which a block is mapped by itself, outside the heap.
const MAPPED_BYTES: usize = 4 << 20;

/// A table up to this size grows on the heap.
const SMALL_TABLE_BYTES: usize = 32 << 10;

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
        let mapped_from = line_bytes_max.saturating_mul(4).clamp(MAPPED_BYTES, 32 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, mapped_from as libc::c_int);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
    }
}

/// Call it before adding to a table that has an entry for each connection. A table that doubles on
/// the heap leaves its old blocks resident, which doubles the cost of a connection. So a large one
/// moves to a mapping of its own, of which only the used pages are resident.
pub fn make_room<T>(table: &mut Slab<T>) {
    if table.len() == table.capacity() && table.len() * size_of::<T>() > SMALL_TABLE_BYTES {
        table.reserve(MAPPED_BYTES.div_ceil(size_of::<T>()));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_growing_table_leaves_only_small_blocks_on_the_heap() {
        let mut table = Slab::new();
        for _ in 0..50_000 {
            make_room(&mut table);
            table.insert([0_u8; 200]);
            let bytes = table.capacity() * 200;
            assert!(!(2 * SMALL_TABLE_BYTES..MAPPED_BYTES).contains(&bytes), "{bytes} B");
        }
    }
}

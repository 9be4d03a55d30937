//! The ring's table of registered files, which spares a request a look-up and a reference count.
//!
//! A multishot request looks its socket up only once, and an entry costs two system calls. So only
//! sends and the receives of streams use the table, and only on sockets that have lasted.

use std::os::fd::AsRawFd;

use io_uring::squeue::Flags;
use io_uring::types::Fd;

use super::ring::Ring;
use super::socket::{FileEntry, Socket};

const USES_BEFORE_REGISTERING: u8 = 16;

/// Sockets in later slots go by their descriptors.
const ENTRIES_MAX: usize = 1 << 16;

/// The table of registered files. A socket's entry has the number of its slot.
pub struct FileTable {
    entries: usize,
}

impl FileTable {
    /// The table only saves time, so it is empty where the kernel refuses one.
    pub fn register(ring: &Ring, sockets_max: usize) -> Self {
        let entries = sockets_max.min(ENTRIES_MAX);
        let is_registered = ring.frees_registered_files_at_once()
            && ring.registrar().register_files_sparse(entries as u32).is_ok();
        Self { entries: if is_registered { entries } else { 0 } }
    }

    /// How the next request names its socket: a number, and the flag that says what it means.
    #[inline]
    pub fn target(&self, ring: &Ring, socket: &mut Socket) -> (Fd, Flags) {
        let (slot, fd) = (socket.key.slot(), socket.fd().as_raw_fd());
        if socket.uses < USES_BEFORE_REGISTERING {
            socket.uses += 1;
        } else if socket.file_entry == FileEntry::NotYet {
            let is_registered = slot < self.entries
                && ring.registrar().register_files_update(slot as u32, &[fd]).is_ok();
            socket.file_entry =
                if is_registered { FileEntry::Registered } else { FileEntry::Never };
        }
        match socket.file_entry {
            FileEntry::Registered => (Fd(slot as i32), Flags::FIXED_FILE),
            FileEntry::NotYet | FileEntry::Never => (Fd(fd), Flags::empty()),
        }
    }

    /// An entry keeps its socket open, so it has to go first.
    pub fn remove(&self, ring: &Ring, socket: &Socket) {
        if socket.file_entry == FileEntry::Registered {
            let removed = ring.registrar().register_files_update(socket.key.slot() as u32, &[-1]);
            removed.expect("emptying an entry allocates nothing");
        }
    }
}

//! Builds a driver that fits in the memory which the user may lock.
//!
//! Pinned buffers count against `ulimit -l`, and on recent kernels so do the queues. All processes
//! of a user share that limit.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use enum_map::EnumMap;
use slab::Slab;

use super::Uring;
use super::accept_loop::AcceptLoop;
use super::buffers::{Buffers, SizeClass};
use super::files::FileTable;
use super::ring::Ring;
use crate::io::outbox::{SpareQueues, UNCOPIED_BYTES_MIN};
use crate::io::splice::Splicer;
use crate::io::{
    DetachedClient, DriverOptions, Errno, KernelDriver, MemoryGrant, SetupError, SocketId, Waker,
    ZeroCopy,
};
use crate::retry::{is_out_of_memory, retry_briefly};

#[derive(Clone, Copy)]
struct RingSizes {
    submissions: u32,
    completions: u32,
    small_buffers: u16,
}

const FULL: RingSizes = RingSizes { submissions: 256, completions: 2048, small_buffers: 512 };

/// The queues and buffer rings of `FULL`, in pages of 4 KiB.
const FULL_LOCKED_BYTES: usize = (4 + 9 + 2 + 1) * 4096;

/// One page for each queue and each buffer ring.
const COMPACT: RingSizes = RingSizes { submissions: 64, completions: 128, small_buffers: 256 };

impl Uring {
    /// Whether this process may hold so many rings at their smallest, and use them. A sandbox can
    /// deny any of the three system calls, and this makes them all.
    pub fn probe(count: usize) -> io::Result<()> {
        let allocate = |_| retry_briefly(|| COMPACT.allocate(), is_out_of_memory);
        let mut rings = (0..count).map(allocate).collect::<io::Result<Vec<_>>>()?;
        rings.first_mut().map_or(Ok(()), |(ring, _)| ring.submit_and_wait(Duration::ZERO))
    }
}

impl KernelDriver for Uring {
    fn new(
        listeners: Vec<socket2::Socket>,
        waker: Arc<Waker>,
        options: DriverOptions,
    ) -> Result<Self, SetupError> {
        let roomy = (options.lockable_bytes >= FULL_LOCKED_BYTES).then(|| FULL.allocate());
        let allocated = match roomy {
            Some(result) if !result.as_ref().is_err_and(is_out_of_memory) => result,
            _ => retry_briefly(|| COMPACT.allocate(), is_out_of_memory),
        };
        let (ring, buffers) = allocated.map_err(SetupError::IoUring)?;
        Ok(Self {
            files: FileTable::register(&ring, options.sockets_max),
            ring,
            buffers,
            spare_queues: SpareQueues::default(),
            allowance: None,
            splicer: Splicer::new(options.splices),
            peek_queue: Default::default(),
            read_on: Vec::new(),
            spliced_to: None,
            accept_loops: (0..)
                .zip(listeners)
                .map(|(index, it)| AcceptLoop::new(index, it))
                .collect(),
            waker,
            is_watching_waker: false,
            zero_copy: options.zero_copy,
            sockets: Slab::new(),
            next_generation: 0,
            due: VecDeque::new(),
            overdue: 0,
            unfinished: Vec::new(),
            buffer_queues: EnumMap::default(),
            was_quiet: false,
        })
    }

    fn detach(&mut self, client: SocketId) -> DetachedClient {
        let socket = self.sockets.remove(client.index());
        assert!(!socket.has_request_in_flight(), "a client that has had no command has no request");
        DetachedClient {
            fd: socket.fd.expect("a client has a descriptor"),
            listener: socket.listener,
        }
    }

    fn attach(&mut self, client: DetachedClient) -> Result<SocketId, Errno> {
        Ok(self.insert_client(client.listener, client.fd))
    }

    fn pin_buffers(&mut self, lockable_bytes: usize) -> MemoryGrant {
        let wanted_bytes = match self.zero_copy {
            ZeroCopy::Auto => Buffers::BULK_BYTES,
            ZeroCopy::Always => self.buffers.total_bytes(),
            ZeroCopy::Never => 0,
        };
        let unit = SizeClass::Bulk.buffer_bytes();
        let most_units = wanted_bytes.min(lockable_bytes) / unit;
        let mut units = most_units;
        let mut pin = |units| self.buffers.pin(&self.ring.registrar(), units * unit);
        // Only the first try waits for memory that a dead proxy may still hold.
        while units > 0
            && retry_briefly(|| pin(units), |error| units == most_units && is_out_of_memory(error))
                .is_err()
        {
            units /= 2;
        }
        if units == 0 {
            self.zero_copy = ZeroCopy::Never;
        }
        MemoryGrant {
            has_full_queues: self.buffers.total_count() == Buffers::count_with(FULL.small_buffers),
            pinned_percent: (100 * units * unit).checked_div(wanted_bytes).unwrap_or(100),
        }
    }
}

impl RingSizes {
    fn allocate(self) -> io::Result<(Ring, Buffers)> {
        let parts_max = Buffers::BULK_BYTES / UNCOPIED_BYTES_MIN;
        let chunks_max = usize::from(Buffers::count_with(self.small_buffers)) + parts_max;
        let ring = Ring::new(self.submissions, self.completions, chunks_max)?;
        let buffers = Buffers::register(&ring.registrar(), self.small_buffers)?;
        Ok((ring, buffers))
    }
}

//! The worker's half of the access log: a record for each open connection, handed on at its close.
//! The top-level `access_log/` writes those records to the file, on another thread.
//!
//! Of `relay/`, this folder may import `routing` and `upstream`.

mod open_records;
mod record;

pub use self::open_records::{AccessLog, RecordSink};
pub use self::record::{
    ClosedConnection, ConnectionRecord, FailureKind, KeptTlvs, Origin, Traffic,
};

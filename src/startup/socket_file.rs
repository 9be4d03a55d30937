//! Listens on a Unix socket, and looks after its file.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::{fs, io};

use socket2::Socket;

use crate::io::net;
use crate::retry::retry_briefly;

/// The file of a Unix listener. Dropping it removes the file, unless another has taken its place.
#[derive(Debug)]
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    /// Returns `count` handles of one listener, since Unix sockets have no `SO_REUSEPORT`.
    pub fn listen(path: &Path, count: usize) -> io::Result<(Self, Vec<Socket>)> {
        let bind = || {
            if is_left_over(path) {
                fs::remove_file(path)?;
            }
            net::listen_on_path(path)
        };
        let listener = retry_briefly(bind, |error| error.kind() == io::ErrorKind::AddrInUse)?;
        let file = Self { path: path.to_owned(), identity: identity_of(path)? };
        Ok((file, (0..count).map(|_| listener.try_clone()).collect::<Result<_, _>>()?))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity_of(&self.path).is_ok_and(|identity| identity == self.identity) {
            // If it stays, the next start removes it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Whether it is a socket's file that no process holds. A datagram socket finds that out without
/// disturbing a live listener, which turns it away for its type.
fn is_left_over(path: &Path) -> bool {
    let probe = || UnixDatagram::unbound()?.connect(path);
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && probe().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

fn identity_of(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

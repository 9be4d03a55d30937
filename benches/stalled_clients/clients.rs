//! The clients that stall, and the bystander that reads.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use socket2::{Domain, Socket, Type};
use tungstenite::{Message, WebSocket};

const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug)]
pub enum Transport {
    Plain,
    Tls,
    WebSocket,
}

/// A member of the crowd. It reads nothing after its handshake.
pub enum StalledClient {
    Plain(TcpStream),
    Tls(Box<StreamOwned<ClientConnection, TcpStream>>),
    WebSocket(Box<WebSocket<TcpStream>>),
}

impl StalledClient {
    pub fn connect(
        proxy: SocketAddr,
        transport: Transport,
        tls: &Arc<ClientConfig>,
    ) -> Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_recv_buffer_size(4096)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_tcp_nodelay(true)?;
        socket.set_linger(Some(Duration::ZERO))?;
        socket.connect_timeout(&proxy.into(), PATIENCE)?;
        let mut stream = TcpStream::from(socket);
        Ok(match transport {
            Transport::Plain => Self::Plain(stream),
            Transport::Tls => {
                let mut session = ClientConnection::new(Arc::clone(tls), "localhost".try_into()?)?;
                session.complete_io(&mut stream)?;
                Self::Tls(Box::new(StreamOwned::new(session, stream)))
            }
            Transport::WebSocket => {
                let opened = tungstenite::client("ws://localhost/", stream);
                Self::WebSocket(Box::new(opened.map_err(|error| anyhow!("{error}"))?.0))
            }
        })
    }

    /// Sends as much of `requests` as the kernel takes at once, and returns how much that was.
    pub fn send(&mut self, requests: &[u8]) -> Result<usize> {
        match self {
            Self::Plain(stream) => {
                stream.set_nonblocking(true)?;
                // A client that is blocked, or that the proxy has closed, is a result and no error.
                return Ok(stream.write(requests).unwrap_or(0));
            }
            Self::Tls(stream) => stream.write_all(requests)?,
            Self::WebSocket(socket) => socket.send(Message::binary(requests.to_vec()))?,
        }
        Ok(requests.len())
    }
}

pub fn tls_config(ca: &Path) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    #[expect(deprecated, reason = "it takes the one provider that is built in")]
    Ok(Arc::new(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth()))
}

/// Asks for small and large replies in turn, and reads each, until it `is_over`. Returns how many
/// it got, and the longest waits for a small and for a large one.
pub fn stand_by(
    proxy: SocketAddr,
    large_bytes: usize,
    is_over: &AtomicBool,
) -> Result<(usize, [Duration; 2])> {
    let stream = TcpStream::connect(proxy)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let (mut stream, mut reply) = (BufReader::with_capacity(64 << 10, stream), Vec::new());
    let (mut replies, mut waits_max) = (0, [Duration::ZERO; 2]);
    while !is_over.load(Relaxed) {
        let (size, asked_at) = (usize::from(replies % 10 == 9), Instant::now());
        let bytes = [10, large_bytes][size];
        stream.get_mut().write_all(format!("REQ 1 {bytes}\n").as_bytes())?;
        reply.clear();
        stream.read_until(b'\n', &mut reply)?;
        ensure!(reply.len() == "ACK 1 \n".len() + bytes, "reply {replies} is wrong or missing");
        waits_max[size] = waits_max[size].max(asked_at.elapsed());
        replies += 1;
        thread::sleep(Duration::from_millis(10));
    }
    Ok((replies, waits_max))
}

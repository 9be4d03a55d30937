//! A server that answers `REQ <seq> <bytes>` with that many bytes of Data. It holds no reply in
//! memory, so it can have thousands of them stuck.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::oneshot;

static DATA: [u8; 64 << 10] = [b'x'; 64 << 10];

/// It serves on a thread of its own until it is dropped.
pub struct Server {
    pub address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

impl Server {
    pub fn start() -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let socket = TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let listener = runtime.block_on(async { socket.listen(4096) })?;
        let (address, (stop, stopped)) = (listener.local_addr()?, oneshot::channel());
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(answer(stream));
            }
        });
        std::thread::spawn(move || runtime.block_on(stopped));
        Ok(Self { address, _stop: stop })
    }
}

async fn answer(stream: TcpStream) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let (mut stream, mut line) = (BufReader::with_capacity(2048, stream), String::new());
    loop {
        line.clear();
        stream.read_line(&mut line).await.ok()?;
        let mut words = line.split_whitespace().skip(1);
        let (seq, mut left) = (words.next()?, words.next()?.parse::<usize>().ok()?);
        stream.write_all(format!("ACK {seq} ").as_bytes()).await.ok()?;
        while left > 0 {
            left -= stream.write(&DATA[..left.min(DATA.len())]).await.ok()?;
        }
        stream.write_all(b"\n").await.ok()?;
    }
}

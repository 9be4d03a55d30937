//! `--demo`: a Foo server and a few clients, on a thread of their own. They reach the proxy through
//! loopback sockets, as any others would.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;
use std::{io, process, thread};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::time::sleep;

use crate::io::net;
use crate::wire::{Kind, Line, Scanner};

/// How long each client rests between a reply and its next request.
const CLIENT_PAUSES_MS: [u64; 4] = [5, 10, 20, 50];

#[derive(Debug)]
pub struct Demo {
    runtime: Runtime,
    pub server_address: SocketAddr,
}

impl Demo {
    /// The server's port is open from here on, and is served once the demo starts.
    pub fn prepare() -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let listener = net::listen((Ipv4Addr::LOCALHOST, 0).into())?;
        let server_address = net::local_address(&listener)?;
        listener.set_nonblocking(true)?;
        runtime.spawn(serve(runtime.block_on(async { TcpListener::from_std(listener.into()) })?));
        Ok(Self { runtime, server_address })
    }

    /// Returns what to tell the user.
    pub fn start(self, proxy: SocketAddr, http: SocketAddr) -> io::Result<String> {
        for pause in CLIENT_PAUSES_MS {
            self.runtime.spawn(ask(proxy, Duration::from_millis(pause)));
        }
        let run = move || self.runtime.block_on(std::future::pending::<()>());
        thread::Builder::new().name("demo".into()).spawn(run)?;
        let (clients, pid) = (CLIENT_PAUSES_MS.len(), process::id());
        let (ip, port) = (proxy.ip(), proxy.port());
        Ok(format!(
            "
The demo is running: {clients} clients are talking to a Foo server through the proxy.
Watch them at http://{http}/ in a browser. In another terminal, try:

  curl http://{http}/stats
  curl http://{http}/health
  echo 'REQ 1 hello' | nc -N {ip} {port}
  kill -USR2 {pid}    # prints the stats here

Ctrl-C stops it.

"
        ))
    }
}

async fn serve(listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = tokio::spawn(answer(stream)),
            Err(_) => sleep(Duration::from_millis(50)).await,
        }
    }
}

/// It refuses one request in ten and dawdles over one in fifty, so the stats have something to show.
async fn answer(mut stream: TcpStream) -> io::Result<()> {
    let (mut scanner, mut bytes) = (Scanner::default(), [0; 4096]);
    loop {
        let length = stream.read(&mut bytes).await?;
        if length == 0 {
            return Ok(());
        }
        let (mut replies, mut is_slow) = (String::new(), false);
        scanner.scan(&bytes[..length], |line| match line {
            Line::Message { kind: Kind::Req, seq: Some(seq) } => {
                is_slow |= seq % 50 == 0;
                let (kind, data) = if seq % 10 == 7 { ("NAK", "busy") } else { ("ACK", "pong") };
                replies += &format!("{kind} {seq} {data}\n");
            }
            _ => replies += "NAK 0 ERRDECODE\n",
        });
        if is_slow {
            sleep(Duration::from_millis(3)).await;
        }
        stream.write_all(replies.as_bytes()).await?;
    }
}

/// Ends when the proxy closes the connection.
async fn ask(proxy: SocketAddr, pause: Duration) -> io::Result<()> {
    let mut stream = BufReader::new(TcpStream::connect(proxy).await?);
    for seq in 1_u64.. {
        stream.write_all(format!("REQ {seq} ping\n").as_bytes()).await?;
        if stream.read_line(&mut String::new()).await? == 0 {
            break;
        }
        sleep(pause).await;
    }
    Ok(())
}

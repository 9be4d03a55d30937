//! The baseline: a relay as one would first write it on tokio-uring. It counts nothing.

use std::io;
use std::net::{Shutdown, SocketAddr};

use tokio_uring::buf::BoundedBuf;
use tokio_uring::net::{TcpListener, TcpStream};

pub fn run(listen: SocketAddr, server: SocketAddr, buffer_bytes: usize) -> io::Result<()> {
    tokio_uring::builder().entries(1024).start(async {
        let listener = TcpListener::bind(listen)?;
        loop {
            let (client, _) = listener.accept().await?;
            tokio_uring::spawn(relay(client, server, buffer_bytes));
        }
    })
}

async fn relay(client: TcpStream, server: SocketAddr, buffer_bytes: usize) -> io::Result<()> {
    let server = TcpStream::connect(server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    tokio::try_join!(copy(&client, &server, buffer_bytes), copy(&server, &client, buffer_bytes))?;
    Ok(())
}

async fn copy(from: &TcpStream, to: &TcpStream, buffer_bytes: usize) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(buffer_bytes);
    loop {
        let (read, filled) = from.read(buffer).await;
        let length @ 1.. = read? else { return to.shutdown(Shutdown::Write) };
        let (written, emptied) = to.write_all(filled.slice(..length)).await;
        written?;
        buffer = emptied.into_inner();
    }
}

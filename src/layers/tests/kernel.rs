//! The layers on each real driver.

use std::net::TcpStream;
use std::thread;
use std::time::Instant;

use super::*;
use crate::io::{
    DriverJob, DriverOptions, Engine, EngineChoice, KernelDriver, Waker, ZeroCopy, net,
};

const PATIENCE: Duration = Duration::from_secs(60);

/// Wraps one client in the layers, echoes it with back-pressure, and closes at the first chance.
struct Echo(socket2::Socket, Vec<Layer>);

impl DriverJob for Echo {
    type Output = ();

    fn run<D: KernelDriver>(self) {
        let options =
            DriverOptions { zero_copy: ZeroCopy::Never, sockets_max: 8, lockable_bytes: 0 };
        let waker = Arc::new(Waker::new().unwrap());
        let mut layers = Layers::new(D::new(vec![self.0], waker, options).unwrap());
        let (mut next_layers, mut client) = (self.1.into_iter(), None);
        let (mut backlog, mut has_ended, mut is_closed) = (0, false, false);
        let started = Instant::now();
        while !is_closed || !layers.lingering.is_empty() {
            assert!(started.elapsed() < PATIENCE, "it never ended");
            layers.turn(Duration::from_millis(10)).unwrap();
            while let Some(event) = layers.next_event() {
                let event = match event {
                    Event::Accepted(socket) => {
                        client = Some(socket);
                        SocketEvent::Connected
                    }
                    Event::Socket(OWNER, event) => event,
                    event => panic!("{event:?}"),
                };
                let socket = client.unwrap();
                match event {
                    SocketEvent::Connected => {
                        if let Some(layer) = next_layers.next() {
                            layers.wrap(socket, OWNER, layer);
                            continue;
                        }
                    }
                    SocketEvent::Received(chunk) => backlog = layers.send(socket, chunk),
                    SocketEvent::Sent { backlog: left, .. } => backlog = left,
                    SocketEvent::Ended | SocketEvent::ConnectFailed(_) => has_ended = true,
                    event => panic!("{event:?}"),
                }
                layers.set_wanted(socket, backlog < 10_000);
                if has_ended && backlog == 0 {
                    layers.close(socket);
                    is_closed = true;
                }
            }
        }
    }
}

fn on_each_engine(layers: impl Fn() -> Vec<Layer>, client: impl Fn(TcpStream) + Sync) {
    for engine in [Engine::IoUring, Engine::Epoll] {
        if let Err(error) = EngineChoice::Only(engine).settle(1) {
            let _ = writeln!(io::stderr(), "a test of the layers skipped: {error}");
            continue;
        }
        let listener = net::listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let stream = TcpStream::connect(net::local_address(&listener).unwrap()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| client(stream));
            engine.run(Echo(listener, layers()));
        });
    }
}

#[test]
fn a_tls_stream_is_echoed_to_its_orderly_end() {
    let (pki, message) = (Pki::new("ca"), noise(60_000));
    on_each_engine(
        || vec![Layer::AcceptTls(pki.acceptor())],
        |stream| {
            let mut client = handshake(pki.client("localhost"), stream).unwrap();
            for _ in 0..20 {
                send(&mut client, &message);
                expect(&mut client, &message);
            }
            send(&mut client, b"last");
            client.conn.send_close_notify();
            client.flush().unwrap();
            assert_eq!(io::read_to_string(client).unwrap(), "last");
        },
    );
}

#[test]
fn a_websocket_refusal_inside_tls_reaches_the_client() {
    let pki = Pki::new("ca");
    on_each_engine(
        || vec![Layer::AcceptTls(pki.acceptor()), websocket_layer(100)],
        |stream| {
            let mut client = handshake(pki.client("localhost"), stream).unwrap();
            send(&mut client, b"GET /foo HTTP/1.1\r\nHost: a\r\n\r\n");
            assert!(io::read_to_string(client).unwrap().starts_with("HTTP/1.1 426 "));
        },
    );
}

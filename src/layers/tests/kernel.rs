//! The layers on each real driver.

use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::Instant;

use super::client::{PROXY_HEADER, Stages};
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
        let mut layers = new_layers::<D>(vec![self.0]);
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

/// Dials in stages, sends one request, and closes once that is sent and answered.
struct StagedDial {
    address: std::net::SocketAddr,
    header: &'static [u8],
    next_layers: VecDeque<Layer>,
}

impl DriverJob for StagedDial {
    type Output = ();

    fn run<D: KernelDriver>(mut self) {
        let mut layers = new_layers::<D>(Vec::new());
        let socket = layers.connect(self.address.into(), None, OWNER);
        let (mut received, mut backlog, mut is_closed) = (Vec::new(), 0, false);
        let started = Instant::now();
        while !is_closed || !layers.lingering.is_empty() {
            assert!(started.elapsed() < PATIENCE, "it never ended");
            layers.turn(Duration::from_millis(10)).unwrap();
            while let Some(event) = layers.next_event() {
                let Event::Socket(OWNER, event) = event else { panic!("{event:?}") };
                match event {
                    SocketEvent::Connected => {
                        if !self.header.is_empty() {
                            layers.write(socket, std::mem::take(&mut self.header));
                        }
                        if let Some(layer) = self.next_layers.pop_front() {
                            layers.wrap(socket, OWNER, layer);
                        } else {
                            layers.resume(socket);
                            backlog = layers.write(socket, b"REQ 1\n");
                        }
                    }
                    SocketEvent::Received(chunk) => {
                        received.extend_from_slice(layers.bytes(&chunk));
                        layers.release(chunk);
                    }
                    SocketEvent::Sent { backlog: left, .. } => backlog = left,
                    event => panic!("{event:?}"),
                }
                if received == b"hello\nACK 1\n" && backlog == 0 {
                    layers.close(socket);
                    is_closed = true;
                }
            }
        }
    }
}

fn new_layers<D: KernelDriver>(listeners: Vec<socket2::Socket>) -> Layers<D> {
    let options = DriverOptions {
        zero_copy: ZeroCopy::Never,
        splices: true,
        sockets_max: 8,
        lockable_bytes: 0,
    };
    Layers::new(D::new(listeners, Arc::new(Waker::new().unwrap()), options).unwrap())
}

fn engines() -> impl Iterator<Item = Engine> {
    [Engine::IoUring, Engine::Epoll].into_iter().filter(|&engine| {
        let Err(error) = EngineChoice::Only(engine).resolve(1) else { return true };
        let _ = writeln!(io::stderr(), "a test of the layers skipped: {error}");
        false
    })
}

fn on_each_engine(layers: impl Fn() -> Vec<Layer>, client: impl Fn(TcpStream) + Sync) {
    for engine in engines() {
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

#[test]
fn a_client_dials_through_every_combination_of_stages() {
    let pki = Pki::new("ca");
    for engine in engines() {
        for stages in Stages::all() {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let dial = StagedDial {
                address: listener.local_addr().unwrap(),
                header: if stages.has_header { PROXY_HEADER } else { b"" },
                next_layers: stages.layers(&pki),
            };
            thread::scope(|scope| {
                scope.spawn(|| engine.run(dial));
                let (stream, _) = listener.accept().unwrap();
                stream.set_read_timeout(Some(PATIENCE)).unwrap();
                stream.set_nodelay(true).unwrap();
                stages.serve(&pki, stream, drop);
            });
        }
    }
}

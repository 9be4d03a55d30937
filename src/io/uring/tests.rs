//! The driver against the real kernel, with its smallest queues.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use super::*;
use crate::io::{Errno, SocketEvent};

const PATIENCE: Duration = Duration::from_secs(30);

struct Rig {
    uring: Uring,
    address: SocketAddr,
    waker: Arc<Waker>,
}

impl Rig {
    fn new(zero_copy: ZeroCopy) -> Self {
        let listener = net::listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = net::local_address(&listener).unwrap();
        let waker = Arc::new(Waker::new().unwrap());
        let options = Options { zero_copy, sockets_max: 64, lockable_bytes: 0 };
        Self {
            uring: Uring::new(Some(listener), Arc::clone(&waker), options).unwrap(),
            address,
            waker,
        }
    }

    /// Takes turns, at least one, until `is_done`.
    fn run_until(
        &mut self,
        mut on_event: impl FnMut(&mut Uring, Event),
        mut is_done: impl FnMut(&Uring) -> bool,
    ) {
        let started = Instant::now();
        loop {
            assert!(started.elapsed() < PATIENCE, "it never happened");
            self.uring.turn(Duration::from_millis(10)).unwrap();
            while let Some(event) = self.uring.next_event() {
                on_event(&mut self.uring, event);
            }
            if is_done(&self.uring) {
                return;
            }
        }
    }

    fn echo_until(&mut self, is_done: impl FnMut(&Uring) -> bool) {
        self.run_until(echo, is_done);
    }

    fn expect_everything_back(&mut self) {
        self.echo_until(|uring| uring.sockets.is_empty() && uring.buffers.held() == 0);
    }
}

fn echo(uring: &mut Uring, event: Event) {
    match event {
        Event::Accepted(socket) => {
            uring.adopt(socket, Owner(socket.0));
            uring.resume(socket);
        }
        Event::Socket(Owner(id), SocketEvent::Received(chunk)) => {
            _ = uring.send(SocketId(id), chunk)
        }
        Event::Socket(_, SocketEvent::Sent { .. }) => {}
        Event::Socket(Owner(id), _) => uring.close(SocketId(id)),
        Event::AcceptFailed(errno) => panic!("{errno}"),
    }
}

fn backlog(uring: &Uring) -> usize {
    uring.sockets.iter().map(|(_, socket)| socket.outbox.backlog()).sum()
}

#[test]
fn more_readable_sockets_than_buffers_are_all_served() {
    for zero_copy in [ZeroCopy::Never, ZeroCopy::Always] {
        let mut rig = Rig::new(zero_copy);
        rig.uring.pin_buffers(1 << 20);
        let message = |client: usize| format!("{client:07},").repeat(2000);
        let mut clients = Vec::new();
        for client in 0..120 {
            clients.push(TcpStream::connect(rig.address).unwrap());
            clients[client].write_all(message(client).as_bytes()).unwrap();
        }
        let reader = std::thread::spawn(move || {
            for (client, mut stream) in clients.into_iter().enumerate() {
                let mut echoed = vec![0; message(client).len()];
                stream.read_exact(&mut echoed).unwrap();
                assert!(echoed == message(client).as_bytes(), "client {client}");
            }
        });
        let mut has_starved = false;
        rig.echo_until(|uring| {
            has_starved |= uring.starved.values().any(|line| !line.is_empty());
            reader.is_finished()
        });
        reader.join().unwrap();
        assert!(has_starved, "the test is too small to exhaust the buffers");
        rig.expect_everything_back();
    }
}

#[test]
fn a_peer_that_never_reads_holds_no_shared_buffer_and_is_reset_when_closed() {
    let mut rig = Rig::new(ZeroCopy::Never);
    let mut client = TcpStream::connect(rig.address).unwrap();
    client.set_nonblocking(true).unwrap();
    rig.echo_until(|uring| {
        let _ = client.write(&[b'x'; 1 << 16]);
        backlog(uring) > 1 << 20
    });
    assert_eq!(rig.uring.buffers.held(), 0);

    rig.uring.close(SocketId(0));
    rig.expect_everything_back();
    client.set_nonblocking(false).unwrap();
    let error = client.read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
}

#[test]
fn a_paused_socket_leaves_its_bytes_in_the_kernel() {
    let mut rig = Rig::new(ZeroCopy::Never);
    let mut client = TcpStream::connect(rig.address).unwrap();
    let is_receiving =
        |uring: &Uring| uring.sockets.get(0).is_some_and(Socket::has_request_in_flight);
    rig.echo_until(is_receiving);
    rig.uring.pause(SocketId(0));
    rig.echo_until(|uring| !is_receiving(uring));
    client.write_all(b"held").unwrap();
    rig.echo_until(|uring| uring.unread(SocketId(0)) == 4);

    rig.uring.resume(SocketId(0));
    rig.echo_until(|uring| uring.unread(SocketId(0)) + uring.undelivered(SocketId(0)) == 0);
    let mut echoed = [0; 4];
    client.read_exact(&mut echoed).unwrap();
    assert_eq!(&echoed, b"held");
}

#[test]
fn a_reset_shows_on_a_socket_that_is_not_read() {
    let mut rig = Rig::new(ZeroCopy::Never);
    let client = socket2::Socket::from(TcpStream::connect(rig.address).unwrap());
    rig.run_until(|_, _| {}, |uring| !uring.sockets.is_empty());
    assert!(!rig.uring.is_broken(SocketId(0)));
    client.set_linger(Some(Duration::ZERO)).unwrap();
    drop(client);
    rig.run_until(|_, _| {}, |uring| net::has_error(uring.sockets[0].fd()));
    assert!(rig.uring.is_broken(SocketId(0)));
}

#[test]
fn a_stop_hands_over_the_queued_clients_and_then_the_port_refuses() {
    let mut rig = Rig::new(ZeroCopy::Never);
    rig.echo_until(|_| true);
    let _client = TcpStream::connect(rig.address).unwrap();
    let [queued] = rig.uring.stop_accepting()[..] else { panic!("one client was queued") };
    rig.uring.close(queued);
    rig.uring.connect(rig.address, None, Owner(0));
    let mut failure = None;
    rig.run_until(
        |uring, event| {
            if let Event::Socket(_, SocketEvent::ConnectFailed(errno)) = event {
                failure = Some(errno);
            }
            echo(uring, event);
        },
        |uring| uring.sockets.is_empty(),
    );
    assert_eq!(failure, Some(Errno::CONNREFUSED));
}

#[test]
fn each_wake_ends_a_wait() {
    let mut rig = Rig::new(ZeroCopy::Never);
    let started = Instant::now();
    for _ in 0..3 {
        rig.waker.wake();
        rig.uring.turn(PATIENCE).unwrap();
        assert!(rig.uring.next_event().is_none());
    }
    assert!(started.elapsed() < PATIENCE);
}

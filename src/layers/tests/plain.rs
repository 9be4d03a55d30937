use super::*;

#[test]
fn a_plain_socket_costs_no_memory_and_its_chunks_are_the_drivers() {
    let mut world = LayersRig::new();
    world.resume();
    world.arrive(b"in");
    let chunk = world.layers.driver.pool.chunk(b"out");
    assert_eq!(world.layers.send(world.socket, chunk), 3);
    world.turn();
    assert_eq!((&world.received[..], &world.told[..]), (&b"in"[..], &[Told::Sent(0)][..]));
    assert_eq!((world.layers.stacks.0.capacity(), world.layers.driver.last_timeout), (0, WAIT));
}

#[test]
fn bytes_that_were_put_back_come_first_and_only_after_a_resume() {
    let mut world = LayersRig::new();
    world.resume();
    world.layers.put_back(world.socket, OWNER, b"b", None);
    world.arrive(b"c");
    world.layers.put_back(world.socket, OWNER, b"a", None);
    world.kernel().unread = 10;
    world.turn();
    assert!(world.received.is_empty() && !world.kernel().is_read && !world.layers.is_behind());
    assert_eq!(world.layers.unread(world.socket), 13);

    world.resume();
    assert!(world.layers.is_behind());
    world.turn();
    assert_eq!(world.layers.driver.last_timeout, Duration::ZERO);
    assert_eq!(world.received, b"abc");
    assert!(world.kernel().owner == OWNER && world.kernel().is_read, "it is plain again");
    assert!(world.layers.stacks.get(0).is_none());
}

#[test]
fn an_end_follows_the_bytes_that_were_put_back() {
    for (end, told) in [(StreamEnd::Ended, Told::Ended), (StreamEnd::Failed, Told::ReceiveFailed)] {
        let mut world = LayersRig::new();
        world.layers.put_back(world.socket, OWNER, b"a", Some(end));
        world.resume();
        world.turn();
        assert_eq!((&world.received[..], &world.told[..]), (&b"a"[..], &[told][..]));
    }
    let mut world = LayersRig::new();
    world.layers.put_back(world.socket, OWNER, b"a", None);
    world.happen(SocketEvent::Ended);
    assert_eq!(world.told, []);
    world.resume();
    world.turn();
    assert_eq!((&world.received[..], &world.told[..]), (&b"a"[..], &[Told::Ended][..]));
}

#[test]
fn a_layers_chunk_can_be_cut_and_sent_to_a_plain_socket() {
    let mut world = LayersRig::new();
    let other = world.layers.driver.new_socket();
    world.layers.put_back(world.socket, OWNER, b"abc", None);
    world.resume();
    let Some(Event::Socket(OWNER, SocketEvent::Received(mut chunk))) = world.layers.next_event()
    else {
        panic!("no chunk")
    };
    chunk.truncate(2);
    assert_eq!(world.layers.send(other, chunk), 2);
    assert_eq!(world.layers.driver.sockets[1].backlog, b"ab");
    assert_eq!(world.layers.lent.count(), 0);
}

#[test]
fn a_closed_socket_tells_nothing_of_what_was_put_back() {
    let mut world = LayersRig::new();
    world.layers.put_back(world.socket, OWNER, b"a", Some(StreamEnd::Ended));
    world.resume();
    world.close();
    world.assert_closed_in_order();
    assert!(world.received.is_empty() && world.told.is_empty());
}

use super::*;
use crate::wire::http1::HEAD_BYTES_MAX;
use Protocol::*;

const UPGRADE: &[u8] = b"GET /a HTTP/1.1\r\nHost: a\r\nUPGRADE: h2c, WebSocket\r\n\r\n";

const OPENINGS: [(Protocol, &[u8]); 15] = [
    (Foo, b"REQ 1\n"),
    (Foo, b"NAK \t-12\r\n"),
    (Foo, b"ACK +007 "),
    (Proxy, b"PROXY "),
    (Proxy, b"\r\n\r\n\0\r\nQUIT\n"),
    (Tls, b"\x16\x03\x01\x02\x00\x01"),
    (Http, b"M-SEARCH * HTTP/1.1\r\n"),
    (Http, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
    (Http, b"POST /?q HTTP/1.0\n"),
    (WebSocket, UPGRADE),
    (Ssh, b"SSH-2.0-"),
    (Ssh, b"SSH-1.99-"),
    (Socks4, b"\x04\x01\x00\x50\x7f\0\0\x01me\0"),
    (Socks5, b"\x05\x01\x00"),
    (Socks5, b"\x05\x02\x00\x02"),
];

#[test]
fn each_protocol_is_known_by_its_opening_and_by_no_other() {
    for (protocol, opening) in OPENINGS {
        assert_eq!(decided(|bytes| protocol.detect(bytes), opening), Ok(()));
        let stream = [opening, b"x\r\n"].concat();
        for other in Protocol::ALL {
            if other != protocol && (protocol, other) != (WebSocket, Http) {
                assert_eq!(other.detect(&stream), Parsed::No(()), "{other:?} of {protocol:?}");
            }
        }
    }
}

#[test]
fn the_shortest_real_openings_hold_up_no_other_protocol() {
    for (protocol, opening) in [(Foo, &b"REQ 1\n"[..]), (Socks5, b"\x05\x01\x00")] {
        let undecided = Protocol::ALL.map(|other| other.detect(opening) == Parsed::NeedMore);
        assert_eq!(undecided, [false; 8], "{protocol:?}");
    }
}

#[test]
fn no_comes_at_the_first_byte_that_rules_it_out() {
    let misses: [(Protocol, &[u8]); 18] = [
        (Foo, b"REQ1"),
        (Foo, b"REQ -\n"),
        (Foo, b"REQ 1\rx"),
        (Proxy, b"PO"),
        (Proxy, b"\r\n\r\nG"),
        (Tls, b"\x16\x03\x05"),
        (Tls, b"\x16\x03\x01\x41"),
        (Tls, b"\x16\x03\x01\0\0"),
        (Tls, b"\x16\x03\x01\0\x40\x02"),
        (Http, b"REQ 1 p"),
        (Http, b"GET  "),
        (Http, b"GET / HTTP/2"),
        (Http, &[b'A'; 33]),
        (WebSocket, b"P"),
        (WebSocket, b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"),
        (Ssh, b"SSH-3"),
        (Socks4, b"\x04\x03"),
        (Socks5, b"\x05\x00"),
    ];
    for (protocol, miss) in misses {
        assert_eq!(decided(|bytes| protocol.detect(bytes), miss), Err(()));
    }
}

#[test]
fn an_endless_opening_is_refused_at_the_limit() {
    assert_eq!(decided(|bytes| Foo.detect(bytes), format!("{:512}", "REQ").as_bytes()), Err(()));
    let line = [b"GET /", &[b'a'; HEAD_BYTES_MAX][..], b" HTTP/1.1\r\n"].concat();
    assert_eq!(Http.detect(&line[..HEAD_BYTES_MAX - 1]), Parsed::NeedMore);
    assert_eq!(Http.detect(&line[..HEAD_BYTES_MAX]), Parsed::No(()));
    assert_eq!(Http.detect(&line), Parsed::No(()));
}

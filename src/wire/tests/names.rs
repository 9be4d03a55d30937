//! The names that routes go by: in a ClientHello, an HTTP request and a certificate.

use std::sync::Arc;

use super::*;
use crate::testing::Pki;

fn in_records(message: &[u8], size: usize) -> Vec<u8> {
    let record = |piece: &[u8]| [&[22, 3, 1][..], &vector(piece)].concat();
    message.chunks(size).flat_map(record).collect()
}

fn vector(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn hello_with(extensions: &[u8]) -> Vec<u8> {
    let body = [&[3; 34][..], b"\0\0\x02\x13\x01\x01\0", extensions].concat();
    in_records(&[&[1, 0][..], &vector(&body)].concat(), 1 << 14)
}

fn sni(name: &[u8]) -> Vec<u8> {
    [&[0, 0][..], &vector(&vector(&[&[0][..], &vector(name)].concat()))].concat()
}

#[test]
fn a_real_client_hello_gives_its_names_however_it_is_cut_into_records() {
    let mut config = Pki::new("ca").client_config(&rustls::version::TLS13, None);
    config.alpn_protocols = vec![b"h2".into(), b"foo".into()];
    let expected = ClientHello { sni: Some("a.test".into()), alpn: config.alpn_protocols.clone() };
    let mut wire = Vec::new();
    Pki::dial(&Arc::new(config), "A.test").write_tls(&mut wire).unwrap();
    for size in [1, 3, 100, 1 << 14] {
        assert_eq!(
            decided(ClientHello::parse, &in_records(&wire[5..], size)),
            Ok(expected.clone())
        );
    }
}

#[test]
fn a_client_hello_may_be_bare_or_large() {
    assert_eq!(decided(ClientHello::parse, &hello_with(&[])), Ok(ClientHello::default()));
    let extensions = [&[0, 21][..], &vector(&[0; 40_000]), &sni(b"Late.Test.")].concat();
    let hello = decided(ClientHello::parse, &hello_with(&vector(&extensions))).unwrap();
    assert_eq!(hello.sni.unwrap(), "late.test");
}

#[test]
fn a_malformed_or_ambiguous_client_hello_is_refused() {
    let empty_protocol = b"\0\x10\0\x03\0\x01\0".to_vec();
    let overrun = b"\0\x15\0\x09a".to_vec();
    for extensions in [[sni(b"a"), sni(b"b")].concat(), sni(b"a\nb"), empty_protocol, overrun] {
        assert_eq!(decided(ClientHello::parse, &hello_with(&vector(&extensions))), Err(()));
    }
    for start in [&b"\x16\x03\x01\0\x01\x01\x17"[..], b"\x16\x03\x01\0\x09\x01\x01"] {
        assert_eq!(decided(ClientHello::parse, start), Err(()));
    }
}

#[test]
fn an_http_1_request_gives_its_host_and_path() {
    for (head, host, path) in [
        ("GET /a?b=http://c HTTP/1.1\r\nhOsT:  A.Test.:80 ", Some("a.test"), "/a"),
        ("GET /a://b HTTP/1.1\r\nHost: [::1]:80", Some("[::1]"), "/a://b"),
        ("GET http://b:1/x HTTP/1.1\r\nHost: a", Some("b"), "/x"),
        ("GET http://b?/x HTTP/1.1\r\nHost: a", Some("b"), "/"),
        ("OPTIONS * HTTP/1.0", None, "*"),
    ] {
        let request = decided(HttpRequest::parse, format!("{head}\r\n\r\n").as_bytes()).unwrap();
        assert_eq!((request.host.as_deref(), request.path.as_deref()), (host, Some(path)));
    }
    for rest in ["Host: a\r\nHost: b\r\n\r\n", "Host: a:b\r\n\r\n", "Host: u@a\r\n\r\n", "Host "] {
        let head = format!("GET / HTTP/1.1\r\n{rest}");
        assert_eq!(decided(HttpRequest::parse, head.as_bytes()), Err(()));
    }
}

fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
}

fn http2_host(frames: &[&[u8]]) -> Result<Option<String>, ()> {
    let start = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(4, 0, 0, &[]), &frames.concat()];
    decided(HttpRequest::parse, &start.concat()).map(|request| request.host)
}

#[test]
fn an_http_2_request_gives_its_authority() {
    let expected = Ok(Some("www.example.com".to_owned()));
    // The first two are the examples C.3.1 and C.4.1 of RFC 7541.
    let blocks: [&[u8]; 4] = [
        b"\x82\x86\x84\x41\x0fwww.example.com",
        b"\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff",
        b"\x3f\xe1\x1f\x44\x02/a\x10\x0a:authority\x12www.example.com:80",
        b"\x82\x0f\x17\x0fWWW.example.com",
    ];
    for block in blocks {
        assert_eq!(http2_host(&[&frame(8, 0, 0, &[0, 0, 0, 1]), &frame(1, 5, 1, block)]), expected);
        for cut in 0..block.len() {
            let padded = [&[2, 0, 0, 0, 0, 9], &block[..cut], &[0, 0]].concat();
            let frames = [&frame(1, 0x28, 3, &padded)[..], &frame(9, 4, 3, &block[cut..])];
            assert_eq!(http2_host(&frames), expected);
        }
    }
    let from_curl = b"\x82\x04\x02/x\x86\x41\x87\x1a\xe9\x2a\x13\x71\xe0\xff\x53\x03*/*";
    assert_eq!(http2_host(&[&frame(1, 5, 1, from_curl)]), Ok(Some("a.test".to_owned())));
    assert_eq!(http2_host(&[&frame(1, 4, 1, b"\x82\x86\x84")]), Ok(None));
}

#[test]
fn broken_http_2_is_refused() {
    for block in [&b"\x80"[..], b"\x41\x05a", b"\x41\x81\xff", b"\x41\xff\xff\xff\xff\xff\xff"] {
        assert_eq!(http2_host(&[&frame(1, 4, 1, block)]), Err(()));
    }
    assert_eq!(http2_host(&[&frame(1, 0x0c, 1, &[9, 0])]), Err(()));
    assert_eq!(http2_host(&[&frame(1, 4, 2, &[])]), Err(()));
    assert_eq!(http2_host(&[&frame(1, 0, 1, &[]), &frame(9, 4, 3, &[])]), Err(()));
    assert_eq!(http2_host(&[&frame(1, 0, 1, &[]), &frame(8, 0, 0, &[])[..4]]), Err(()));
    assert_eq!(http2_host(&[&[1]]), Err(()));
    assert_eq!(http2_host(&[&frame(4, 0, 0, &[]).repeat(63)]), Err(()));
}

#[test]
fn the_common_name_is_the_last_in_the_subject() {
    let name = |kind: u8, tag: u8, text: &[u8]| {
        let length = text.len() as u8;
        [&[0x31, length + 9, 0x30, length + 7, 6, 3, 0x55, 4, kind, tag, length], text].concat()
    };
    let subject = [name(3, 0x0c, b"a"), name(3, 0x1e, b"\0\xe9"), name(10, 0x13, b"org")].concat();
    assert_eq!(common_name(&subject).unwrap(), "é");
    assert_eq!(common_name(&subject[..subject.len() - 1]), None);
    assert_eq!(common_name(&name(10, 0x13, b"org")), None);
}

use super::*;
use crate::wire::websocket::*;

const HEADERS: &str = "Host: a.test\r\nUpgrade: websocket\r\nConnection: keep-alive, Upgrade\r\n\
                       Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n";

fn upgrade(headers: &str) -> Result<Upgrade, UpgradeRefusal> {
    decided(Upgrade::parse, format!("GET /chat?x HTTP/1.1\r\n{headers}\r\n").as_bytes())
}

#[test]
fn the_handshake_of_the_rfc_gets_its_answer() {
    let hops = "X-Forwarded-For: 1.1.1.1\r\nX-Forwarded-For: é\r\n";
    let upgrade = upgrade(&format!("{HEADERS}{hops}")).unwrap();
    assert_eq!((&*upgrade.path, upgrade.forwarded_for.as_deref()), ("/chat", Some("1.1.1.1, ??")));
    assert!(upgrade.response().contains("Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n"));
}

#[test]
fn a_handshake_that_lacks_a_part_is_refused() {
    for (right, wrong, refusal) in [
        ("13", "8", UpgradeRefusal::NotAnUpgrade),
        (", Upgrade", "", UpgradeRefusal::NotAnUpgrade),
        ("websocket", "h2c", UpgradeRefusal::NotAnUpgrade),
        ("ZQ==", "", UpgradeRefusal::Malformed),
        ("Host", "Ghost", UpgradeRefusal::Malformed),
        ("Host", "Origin: a\r\nOrigin: b\r\nHost", UpgradeRefusal::Malformed),
    ] {
        assert_eq!(upgrade(&HEADERS.replace(right, wrong)), Err(refusal));
    }
}

#[test]
fn an_origin_has_to_be_listed_or_else_the_requests_own() {
    for (origin, listed, is_allowed) in [
        ("https://a.test", "", true),
        ("http://A.test:80", "", true),
        ("https://a.test:8443", "", false),
        ("https://a.test.b.test", "", false),
        ("null", "", false),
        ("https://a.test", "https://b.test", false),
        ("https://b.test", "https://c.test https://B.test", true),
        ("http://b.test", "https://b.test", false),
        ("null", "*", true),
    ] {
        let listed: Vec<_> = listed.split_whitespace().map(str::to_owned).collect();
        let from_browser = upgrade(&format!("{HEADERS}Origin: {origin}\r\n")).unwrap();
        assert_eq!(from_browser.is_from_one_of(&listed), is_allowed, "{origin} in {listed:?}");
        assert!(upgrade(HEADERS).unwrap().is_from_one_of(&listed));
    }
}

fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    write_frame(Opcode::Binary, payload, &mut frame);
    frame.truncate(frame.len() - payload.len());
    (frame[0], frame[1]) = (first, frame[1] | 0x80);
    frame.extend([1, 2, 3, 4]);
    frame.extend(payload.iter().zip([1, 2, 3, 4].iter().cycle()).map(|(byte, mask)| byte ^ mask));
    frame
}

/// The data, the pings and the end, which have to be the same for reads of any size.
fn read(wire: &[u8]) -> (Vec<u8>, Vec<u8>, Result<Option<u16>, Violation>) {
    let in_reads_of = |size| {
        let (mut reader, mut data, mut pings) = (FrameReader::new(70_000), Vec::new(), Vec::new());
        let mut ends =
            wire.chunks(size).map(|read| reader.read(read, &mut data, |ping| pings.extend(ping)));
        let end = ends.find(|end| *end != Ok(None)).unwrap_or(Ok(None));
        (data, pings, end)
    };
    let whole = in_reads_of(wire.len());
    (1..wire.len().min(20))
        .for_each(|size| assert_eq!(in_reads_of(size), whole, "reads of {size}"));
    whole
}

#[test]
fn messages_become_a_stream_around_control_frames() {
    // The first is an example in section 5.7.
    let wire = [
        b"\x81\x85\x37\xfa\x21\x3d\x7f\x9f\x4d\x51\x58".to_vec(),
        frame(0x01, b"\xe2\x82"),
        frame(0x89, b"ping"),
        frame(0x00, b""),
        frame(0x8a, b"pong"),
        frame(0x80, b"\xac"),
        frame(0x82, &[0xff; 126]),
        frame(0x82, &[0xfe; 70_000]),
        frame(0x88, b"\x03\xe9bye"),
        frame(0x81, b"late"),
    ];
    let data = ["Hello€".as_bytes(), &[0xff; 126], &[0xfe; 70_000]].concat();
    assert_eq!(read(&wire.concat()), (data, b"ping".to_vec(), Ok(Some(1001))));
    assert_eq!(read(&frame(0x88, b"")).2, Ok(Some(1000)));
}

#[test]
fn each_violation_is_found_as_early_as_it_shows() {
    use Violation::*;
    for (wire, violation) in [
        (vec![0x81, 0x05], Malformed),
        (vec![0xc1], Malformed),
        (vec![0x83], Malformed),
        (vec![0x80], Malformed),
        (vec![0x09], Malformed),
        (vec![0x89, 0xfe], Malformed),
        (vec![0x82, 0xfe, 0, 125], Malformed),
        ([frame(0x01, b"a"), vec![0x81]].concat(), Malformed),
        (frame(0x88, b"\x03"), Malformed),
        (frame(0x88, b"\x03\xed"), Malformed),
        (frame(0x88, b"\x03\xe8\xff"), NotUtf8),
        (frame(0x01, b"a\xed\xa0"), NotUtf8),
        (frame(0x81, b"a\xe2\x82"), NotUtf8),
        (vec![0x82, 0xff, 0x80], TooLarge),
        ([frame(0x02, &[0; 69_999]), vec![0x80, 0x82]].concat(), TooLarge),
    ] {
        assert_eq!(read(&wire).2, Err(violation), "{:x?}", &wire[..wire.len().min(16)]);
        if wire.len() > 1 {
            assert_eq!(read(&wire[..wire.len() - 1]).2, Ok(None));
        }
    }
}

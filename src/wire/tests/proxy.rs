use super::*;
use ProxyRefusal::*;

const TCP4: &[u8] = &[1, 2, 3, 4, 5, 6, 7, 8, 0, 80, 1, 187];

fn parse(bytes: &[u8]) -> Result<ProxyHeader, ProxyRefusal> {
    decided(ProxyHeader::parse, bytes)
}

fn ends(source: &str, destination: &str) -> Option<Endpoints> {
    Some(Endpoints { source: source.parse().unwrap(), destination: destination.parse().unwrap() })
}

fn v2(command: u8, protocol: u8, block: &[&[u8]]) -> Vec<u8> {
    let block = block.concat();
    let length = (block.len() as u16).to_be_bytes();
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command, protocol], &length, &block].concat()
}

#[test]
fn version_1_gives_its_addresses() {
    let widest = ["ffff"; 8].join(":");
    let longest = format!("UNKNOWN {widest} {widest} 65535 65535");
    for (fields, endpoints) in [
        ("TCP4 192.168.0.1 0.0.0.0 65535 0", ends("192.168.0.1:65535", "0.0.0.0:0")),
        ("TCP6 2001:DB8::1 ::ffff:1.2.3.4 1 2", ends("[2001:db8::1]:1", "[::ffff:1.2.3.4]:2")),
        ("TCP6 1:2:3:4:5:6:7:0008 :: 1 2", ends("[1:2:3:4:5:6:7:8]:1", "[::]:2")),
        ("UNKNOWN", None),
        (&longest, None),
    ] {
        assert_eq!(parse(format!("PROXY {fields}\r\n").as_bytes()).unwrap().endpoints, endpoints);
    }
    assert_eq!(parse(format!("PROXY {longest}5\r").as_bytes()), Err(TooLong));
}

#[test]
fn version_1_is_refused_at_the_first_wrong_byte() {
    for (line, cause) in [
        ("R", NotAHeader),
        ("PROXY\t", NotAHeader),
        ("PROXY  ", Family),
        ("PROXY TCP5", Family),
        ("PROXY UNKNOWNx", Family),
        ("PROXY UNKNOWN x\n", LineEnd),
        ("PROXY TCP4  ", Address),
        ("PROXY TCP4 01", Address),
        ("PROXY TCP4 1.256", Address),
        ("PROXY TCP4 1.2.3 ", Address),
        ("PROXY TCP4 1.2.3.4.", Address),
        ("PROXY TCP4 1.2.3.4 :", Address),
        ("PROXY TCP6 1.", Address),
        ("PROXY TCP6 ::1::", Address),
        ("PROXY TCP6 12345", Address),
        ("PROXY TCP6 :: :: +", Port),
        ("PROXY TCP6 :: :: 01", Port),
        ("PROXY TCP6 :: :: 1 65536", Port),
        ("PROXY TCP6 :: :: 1\r", Port),
        ("PROXY TCP6 :: :: 1 2\n", LineEnd),
        ("PROXY TCP6 :: :: 1 2 ", LineEnd),
    ] {
        assert_eq!(parse(line.as_bytes()), Err(cause), "{line:?}");
    }
}

#[test]
fn version_2_keeps_its_tlvs_and_takes_padding() {
    let header = parse(&v2(0x21, 0x11, &[TCP4, b"\xea\0\x01x\x02\0\x01a\x04\0\0\0\0"])).unwrap();
    assert_eq!(header.endpoints, ends("1.2.3.4:80", "5.6.7.8:443"));
    assert_eq!(header.tlvs().collect::<Vec<_>>(), [(0xea, &b"x"[..]), (2, b"a"), (4, b"")]);
    assert_eq!((header.authority(), header.alpn()), (Some(&b"a"[..]), None));
}

#[test]
fn version_2_leaves_the_sockets_addresses_unless_it_is_for_tcp() {
    for header in [
        v2(0x20, 0x00, &[]),
        v2(0x20, 0x11, &[TCP4]),
        v2(0x20, 0x21, &[b"short"]),
        v2(0x21, 0x00, &[b"anything"]),
        v2(0x21, 0x12, &[TCP4]),
        v2(0x21, 0x31, &[&[b'/'; 216]]),
    ] {
        assert_eq!(parse(&header).unwrap().endpoints, None);
    }
}

#[test]
fn version_2_is_refused_with_its_cause() {
    assert_eq!(parse(b"\r\n\r\n\0\r\nQUIT\r"), Err(NotAHeader));
    assert_eq!(parse(&v2(0x11, 0, &[])[..13]), Err(Version));
    assert_eq!(parse(&v2(0x22, 0, &[])[..13]), Err(Command));
    assert_eq!(parse(&v2(0x21, 0x41, &[])[..14]), Err(Family));
    assert_eq!(parse(&v2(0x21, 0x13, &[])[..14]), Err(Family));
    assert_eq!(parse(&v2(0x21, 0x21, &[TCP4])[..16]), Err(Address));
    assert_eq!(parse(&v2(0x21, 0x11, &[TCP4, b"\x02\0\x02a"])), Err(Tlv));
    assert_eq!(parse(&v2(0x21, 0x11, &[TCP4, b"\x02"])), Err(Tlv));
    assert_eq!(parse(&v2(0x21, 0x11, &[TCP4, b"\x03\0\x01a"])), Err(Checksum));
}

#[test]
fn a_checksum_that_haproxy_made_is_accepted() {
    let block = b"\x7f\0\0\x01\x7f\0\0\x01\xd2\xb4\xa6\xc3\x03\0\x04\x12\x70\xbf\x47";
    let header = parse(&v2(0x21, 0x11, &[block])).unwrap();
    assert_eq!(header.endpoints, ends("127.0.0.1:53940", "127.0.0.1:42691"));
}

#[test]
fn the_checksum_covers_the_bytes_on_both_sides_of_it() {
    let mut header = v2(0x21, 0x11, &[TCP4, b"\x03\0\x04\0\0\0\0\x02\0\x01a"]);
    let checksum = crc32c::crc32c(&header).to_be_bytes();
    header[31..35].copy_from_slice(&checksum);
    parse(&header).unwrap();
    for place in [16, 31, header.len() - 1] {
        let mut damaged = header.clone();
        damaged[place] ^= 1;
        assert_eq!(parse(&damaged), Err(Checksum));
    }
}

#[test]
fn the_largest_header_is_taken_whole() {
    let header = v2(0x21, 0x11, &[TCP4, b"\x04\xff\xf0", &[7; 0xfff0]]);
    assert_eq!(header.len(), 65_551);
    parse(&header).unwrap();
}

#[test]
fn encoding_brings_both_ends_into_one_family() {
    for (endpoints, fields) in [
        (ends("1.2.3.4:5", "[::ffff:6.7.8.9]:10"), "TCP4 1.2.3.4 6.7.8.9 5 10"),
        (ends("1.2.3.4:5", "[fe80::1%3]:10"), "TCP6 ::ffff:102:304 fe80::1 5 10"),
        (None, "UNKNOWN"),
    ] {
        let line = ProxyVersion::V1.encode(endpoints, Some("a"), None);
        assert_eq!(line, format!("PROXY {fields}\r\n").as_bytes());
        let binary = parse(&ProxyVersion::V2.encode(endpoints, Some("a"), None)).unwrap();
        assert_eq!(binary.endpoints, parse(&line).unwrap().endpoints);
        assert_eq!(binary.authority(), Some(&b"a"[..]));
    }
    assert_eq!(
        ProxyVersion::V2.encode(ends("1.2.3.4:80", "5.6.7.8:443"), Some("a"), Some(b"h2")),
        v2(0x21, 0x11, &[TCP4, b"\x01\0\x02h2\x02\0\x01a"])
    );
    assert_eq!(ProxyVersion::V2.encode(None, Some(""), Some(&[0; 256])), v2(0x20, 0, &[]));
}

use std::fs;
use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::*;
use crate::testing::Pki;
use crate::wire::HandshakeFailure;

fn load(cert: &Path, key: &Path) -> Result<Acceptor, String> {
    let identity = Identity { cert: cert.into(), key: key.into() };
    Acceptor::load(&[identity], None, &[]).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_refused(cert: &Path, key: &Path, culprit: &Path, cause: &str) {
    let error = load(cert, key).unwrap_err();
    assert!(error.contains(culprit.to_str().unwrap()) && error.contains(cause), "{error}");
}

fn text(path: &Path) -> String {
    fs::read_to_string(path).unwrap()
}

/// The names in the certificate that a client gets when it asks for `name`.
fn served_names(
    pki: &Pki,
    acceptor: &Acceptor,
    name: &str,
) -> Result<Vec<String>, HandshakeFailure> {
    let mut client = Session::connect(&pki.connector(), ServerName::new(name).unwrap())?;
    let mut server = Session::accept(acceptor)?;
    let pass = |from: &mut Session, to: &mut Session| {
        let mut wire = Vec::new();
        from.encrypt(&[], false, &mut wire);
        to.decrypt(&wire, &mut Vec::new())
    };
    pass(&mut client, &mut server)?;
    pass(&mut server, &mut client)?;
    Ok(client.facts().unwrap().peer_names)
}

#[test]
fn the_sni_picks_the_certificate_and_the_first_is_the_default() {
    let pki = Pki::new("ca");
    let identities = [pki.issue("a", &["a.test", "127.0.0.1"]), pki.issue("b", &["*.b.test"])];
    let acceptor = Acceptor::load(&identities, None, &[]).unwrap();
    assert_eq!(served_names(&pki, &acceptor, "X.b.test").unwrap(), ["b", "*.b.test"]);
    assert_eq!(served_names(&pki, &acceptor, "a.test").unwrap(), ["a", "a.test"]);
    assert_eq!(served_names(&pki, &acceptor, "127.0.0.1").unwrap()[0], "a");
    assert_eq!(served_names(&pki, &acceptor, "c.test"), Err(HandshakeFailure::UnknownName));
}

#[test]
fn files_joined_on_windows_load_in_either_order() {
    let pki = Pki::new("ca");
    let Identity { cert, key } = pki.issue("a", &["a.test"]);
    for order in [[&cert, &pki.ca, &key], [&key, &cert, &pki.ca]] {
        let joined = order.map(|path| format!("\u{feff}{}", text(path))).concat();
        let both = pki.write("both.pem", joined.replace('\n', "\r\n"));
        assert_eq!(served_names(&pki, &load(&both, &both).unwrap(), "a.test").unwrap()[0], "a");
    }
}

#[test]
fn an_error_names_the_file_and_the_cause() {
    let pki = Pki::new("ca");
    let (Identity { cert, key }, other) =
        (pki.issue("a", &["a.test"]), pki.issue("b", &["b.test"]));
    assert_refused(&cert, &other.key, &other.key, "does not match");
    assert_refused(&key, &cert, &key, "swapped");
    assert_refused(&cert, &cert, &cert, "no private key");
    assert_refused(&key, &key, &key, "no certificate");
    assert_refused(
        &cert.with_extension("gone"),
        &key,
        &cert.with_extension("gone"),
        "No such file",
    );
    let bad_certificates: [(Vec<u8>, &str); 6] = [
        (CertificateDer::from_pem_file(&cert).unwrap().to_vec(), "DER"),
        (Vec::new(), "no certificate"),
        (b"\xff\xfe-\0-\0".into(), "UTF-16"),
        (text(&cert)[..100].into(), "END line"),
        ((text(&pki.ca) + &text(&cert)).into(), "come first"),
        (b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n".into(), "malformed"),
    ];
    for (contents, cause) in bad_certificates {
        let bad = pki.write("bad.pem", contents);
        assert_refused(&bad, &key, &bad, cause);
    }
    let error = Connector::load(Some(&key)).unwrap_err().to_string();
    assert_eq!(error, format!("{}: it holds no certificate", key.display()));
    assert!(matches!(Acceptor::load(&[other], None, &[String::new()]), Err(LoadError::Alpn(_))));
    assert!(ServerName::new("[::1]").is_ok() && ServerName::new("a b").is_err());
}

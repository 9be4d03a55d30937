//! Keys as OpenSSL writes them.

use std::fs;
use std::process::Command;

use foo_protocol_proxy::tls::{Acceptor, Identity};

use crate::support::need_tool;

#[test]
fn keys_load_in_each_form_that_openssl_writes() {
    let (program, folder) = (need_tool("openssl"), tempfile::tempdir().unwrap());
    let path = |name| folder.path().join(name);
    let openssl = |arguments: &str| {
        let output =
            Command::new(&program).args(arguments.split(' ')).current_dir(&folder).output();
        assert!(output.unwrap().status.success(), "openssl {arguments}");
    };
    let load = |key| Acceptor::load(&[Identity { cert: path("cert"), key: path(key) }], None, &[]);
    let assert_refused = |cause| {
        let error = load("form").unwrap_err().to_string();
        assert!(error.contains(path("form").to_str().unwrap()) && error.contains(cause), "{error}");
    };
    for (kind, label) in [("rsa:2048", "RSA"), ("ec -pkeyopt ec_paramgen_curve:P-384", "EC")] {
        openssl(&format!("req -x509 -newkey {kind} -nodes -subj /CN=a -keyout key -out cert"));
        load("key").unwrap();
        openssl("pkey -in key -traditional -out form");
        let text = fs::read_to_string(path("form")).unwrap();
        assert!(text.contains(&format!("BEGIN {label} PRIVATE KEY")));
        load("form").unwrap();
        for style in ["", " -traditional"] {
            openssl(&format!("pkey -in key -aes128 -passout pass:secret -out form{style}"));
            assert_refused("encrypted");
        }
        openssl("pkey -in key -outform DER -out form");
        assert_refused("DER");
    }
    openssl("genrsa -out form 1024");
    assert_refused("2048");
}

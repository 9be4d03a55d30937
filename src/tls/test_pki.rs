//! A certificate authority for tests, and peers that trust it.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, SupportedProtocolVersion};
use tempfile::TempDir;

use super::config::provider;
use super::{Acceptor, Connector, Identity};

pub struct Pki {
    folder: TempDir,
    issuer: CertifiedIssuer<'static, KeyPair>,
    pub ca: PathBuf,
}

impl Pki {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = TempDir::new().unwrap();
        let pki = Self { ca: folder.path().join("ca.pem"), folder, issuer };
        pki.write("ca.pem", pki.issuer.pem());
        pki
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, contents).unwrap();
        path
    }

    pub fn issue(&self, common_name: &str, names: &[&str]) -> Identity {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.distinguished_name.push(DnType::CommonName, common_name);
        let key = KeyPair::generate().unwrap();
        let cert = params.signed_by(&key, &self.issuer).unwrap();
        Identity {
            cert: self.write(&format!("{common_name}.crt"), cert.pem()),
            key: self.write(&format!("{common_name}.key"), key.serialize_pem()),
        }
    }

    /// For `localhost`.
    pub fn acceptor(&self) -> Acceptor {
        Acceptor::load(&[self.issue("server", &["localhost"])], None, &[]).unwrap()
    }

    pub fn connector(&self) -> Connector {
        Connector::load(Some(&self.ca)).unwrap()
    }

    pub fn client(&self, name: &str) -> ClientConnection {
        Self::dial(&Arc::new(self.client_config(&rustls::version::TLS13, None)), name)
    }

    pub fn dial(config: &Arc<ClientConfig>, name: &str) -> ClientConnection {
        ClientConnection::new(Arc::clone(config), name.to_owned().try_into().unwrap()).unwrap()
    }

    pub fn client_config(
        &self,
        version: &'static SupportedProtocolVersion,
        identity: Option<&Identity>,
    ) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider());
        let builder =
            builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots);
        let Some(Identity { cert, key }) = identity else { return builder.with_no_client_auth() };
        let chain = vec![CertificateDer::from_pem_file(cert).unwrap()];
        builder.with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(key).unwrap()).unwrap()
    }

    pub fn server(acceptor: &Acceptor) -> rustls::ServerConnection {
        rustls::ServerConnection::new(Arc::clone(&acceptor.0)).unwrap()
    }
}

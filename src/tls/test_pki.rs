//! Peers that trust the tests' certificate authority.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, SupportedProtocolVersion};

use super::config::provider;
pub use super::test_authority::Pki;
use super::{Acceptor, Connector, Identity};

impl Pki {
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
        roots.add(CertificateDer::from_pem_file(&self.ca).unwrap()).unwrap();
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

//! What sessions are made from. Loading blocks. A clone is cheap, and workers may share one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::server::{
    ClientHello, NoServerSessionStorage, ParsedCertificate, ResolvesServerCert,
    WebPkiClientVerifier,
};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, InconsistentKeys, RootCertStore, ServerConfig, pki_types};

use super::pem::{FileProblem, LoadError, PemFile};

/// A certificate with its chain, and its key. The two may be the same file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// The TLS settings for the server's side of a session.
#[derive(Clone, Debug)]
pub struct Acceptor(pub(crate) Arc<ServerConfig>);

/// The TLS settings for the client's side of a session.
#[derive(Clone, Debug)]
pub struct Connector {
    pub(super) config: Arc<ClientConfig>,
    roots: Arc<RootCertStore>,
}

/// The name that a server's certificate has to be valid for. A DNS name is also sent as the SNI.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerName(pub(super) pki_types::ServerName<'static>);

impl Acceptor {
    /// With a `client_ca`, clients have to show a certificate from it. `alpn` is in our order of
    /// preference. If it is empty, a client's offer is ignored.
    pub fn load(
        identities: &[Identity],
        client_ca: Option<&Path>,
        alpn: &[String],
    ) -> Result<Self, LoadError> {
        if identities.is_empty() {
            return Err(LoadError::NoIdentity);
        }
        let provider = provider();
        let keys = identities.iter().map(|identity| identity.load(&provider).map(Arc::new));
        let resolver = ByName(keys.collect::<Result<_, _>>()?);
        let verifier = match client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let roots = Arc::new(roots_in(path)?);
                let builder = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
                builder.build().map_err(setup_error)?
            }
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(setup_error)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(resolver));
        config.alpn_protocols =
            alpn.iter().map(|name| alpn_value(name)).collect::<Result<_, _>>()?;
        // Tickets need no table that workers share. Their keys are this acceptor's alone, so a
        // session cannot be resumed where another CA is required.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer = ring::Ticketer::new().map_err(setup_error)?;
        Ok(Self(Arc::new(config)))
    }
}

impl Connector {
    /// With no `ca`, it trusts the system's roots.
    pub fn load(ca: Option<&Path>) -> Result<Self, LoadError> {
        let roots = Arc::new(ca.map_or_else(system_roots, roots_in)?);
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(setup_error)?
            .with_root_certificates(Arc::clone(&roots))
            .with_no_client_auth();
        Ok(Self { config: Arc::new(config), roots })
    }
}

/// Two are equal if they trust the same roots.
impl PartialEq for Connector {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.roots, &other.roots) || self.roots.roots == other.roots.roots
    }
}

impl ServerName {
    /// An IPv6 address may have brackets.
    pub fn new(host: &str) -> Result<Self, LoadError> {
        let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        bare.to_owned().try_into().map(Self).map_err(|_| LoadError::ServerName(host.to_owned()))
    }
}

impl Identity {
    fn load(&self, provider: &CryptoProvider) -> Result<CertifiedKey, LoadError> {
        let Self { cert, key } = self.clone();
        let (cert_file, key_file) = (PemFile::read(&self.cert)?, PemFile::read(&self.key)?);
        if cert_file.has_key() && !cert_file.has_certificate() && key_file.has_certificate() {
            return Err(LoadError::Swapped { cert, key });
        }
        let chain = cert_file.certificates()?;
        let signer = provider.key_provider.load_private_key(key_file.key()?);
        let signer = signer.map_err(|_| key_file.error(FileProblem::UnsupportedKey))?;
        let check = |certificate: &pki_types::CertificateDer<'static>| {
            CertifiedKey::new(vec![certificate.clone()], Arc::clone(&signer)).keys_match()
        };
        match check(&chain[0]) {
            Ok(()) => Ok(CertifiedKey::new(chain, signer)),
            Err(_) if chain.iter().any(|later| check(later).is_ok()) => {
                Err(LoadError::ChainOrder(cert))
            }
            Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
                Err(LoadError::Mismatch { cert, key })
            }
            Err(_) => Err(cert_file.error(FileProblem::BadCertificate)),
        }
    }
}

/// Picks the first certificate that is valid for the SNI and that the client can verify, or else the
/// first of all.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| pki_types::ServerName::try_from(name).ok());
        let fits = |certified: &&Arc<CertifiedKey>| {
            let leaf = certified.end_entity_cert().and_then(ParsedCertificate::try_from);
            name.as_ref().zip(leaf.ok()).is_some_and(|(name, leaf)| {
                rustls::client::verify_server_name(&leaf, name).is_ok()
                    && certified.key.choose_scheme(hello.signature_schemes()).is_some()
            })
        };
        self.0.iter().find(fits).or(self.0.first()).cloned()
    }
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and easy to build"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn roots_in(path: &Path) -> Result<RootCertStore, LoadError> {
    let file = PemFile::read(path)?;
    let mut roots = RootCertStore::empty();
    for certificate in file.certificates()? {
        roots.add(certificate).map_err(|_| file.error(FileProblem::BadCertificate))?;
    }
    Ok(roots)
}

/// A system's store may hold a few files that cannot be used.
fn system_roots() -> Result<RootCertStore, LoadError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() { Err(LoadError::NoSystemRoots) } else { Ok(roots) }
}

fn alpn_value(name: &str) -> Result<Vec<u8>, LoadError> {
    if (1..=255).contains(&name.len()) {
        Ok(name.into())
    } else {
        Err(LoadError::Alpn(name.into()))
    }
}

fn setup_error(error: impl ToString) -> LoadError {
    LoadError::Setup(error.to_string())
}

//! Reads certificates and keys, and says what is wrong with a file that has none.

use std::io;
use std::path::{Path, PathBuf};

use memchr::memmem;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::text::read_at_most;

/// A system's whole bundle of roots has about 200 KiB.
const FILE_BYTES_MAX: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("{}: {problem}", path.display())]
    File { path: PathBuf, problem: FileProblem },
    #[error("the key in {} does not match the certificate in {}", key.display(), cert.display())]
    Mismatch { cert: PathBuf, key: PathBuf },
    #[error("{}: the certificate for the key has to come first, and its issuers after it", .0.display())]
    ChainOrder(PathBuf),
    #[error("the arguments are swapped: {} holds the key, and {} the certificate", cert.display(), key.display())]
    Swapped { cert: PathBuf, key: PathBuf },
    #[error("no certificate is given")]
    NoIdentity,
    #[error("the ALPN value {0:?} does not have 1 to 255 bytes")]
    Alpn(String),
    #[error("{0:?} is neither a DNS name nor an IP address")]
    ServerName(String),
    #[error("this system has no root certificates: install them, or give a CA file")]
    NoSystemRoots,
    #[error("cannot set up TLS: {0}")]
    Setup(String),
}

#[derive(Debug, thiserror::Error)]
pub enum FileProblem {
    #[error("cannot read it: {0}")]
    Unreadable(io::Error),
    #[error("it is DER or PKCS#12, and not PEM: convert it with openssl")]
    Der,
    #[error("it is UTF-16: save it as UTF-8")]
    Utf16,
    #[error("its PEM is damaged: {0}")]
    Damaged(&'static str),
    #[error("it holds no certificate")]
    NoCertificate,
    #[error("it holds no private key")]
    NoKey,
    #[error("the key is encrypted: decrypt it with `openssl pkey`")]
    EncryptedKey,
    #[error("the key is not RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519")]
    UnsupportedKey,
    #[error("a certificate in it is malformed, or older than X.509 version 3")]
    BadCertificate,
}

pub struct PemFile<'a> {
    path: &'a Path,
    text: Vec<u8>,
}

impl<'a> PemFile<'a> {
    pub fn read(path: &'a Path) -> Result<Self, LoadError> {
        let mut file = Self { path, text: Vec::new() };
        file.text = read_at_most(path, FILE_BYTES_MAX)
            .map_err(|error| file.error(FileProblem::Unreadable(error)))?;
        match file.text[..] {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return Err(file.error(FileProblem::Utf16)),
            [0x30, ..] if !file.has("-----BEGIN") => return Err(file.error(FileProblem::Der)),
            _ => {}
        }
        // Files that were joined have byte-order marks in the middle too.
        file.text.retain(u8::is_ascii);
        Ok(file)
    }

    pub fn has_certificate(&self) -> bool {
        self.has("-----BEGIN CERTIFICATE-----")
    }

    pub fn has_key(&self) -> bool {
        self.has("PRIVATE KEY-----")
    }

    /// At least one.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, LoadError> {
        if !self.has_certificate() {
            return Err(self.error(FileProblem::NoCertificate));
        }
        match CertificateDer::pem_slice_iter(&self.text).collect::<Result<Vec<_>, _>>() {
            Ok(none) if none.is_empty() => Err(self.damage(&pem::Error::NoItemsFound)),
            Ok(certificates) => Ok(certificates),
            Err(error) => Err(self.damage(&error)),
        }
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>, LoadError> {
        if !self.has_key() {
            return Err(self.error(FileProblem::NoKey));
        }
        PrivateKeyDer::from_pem_slice(&self.text).map_err(|error| match error {
            pem::Error::NoItemsFound if self.has("BEGIN ENCRYPTED PRIVATE KEY") => {
                self.error(FileProblem::EncryptedKey)
            }
            pem::Error::NoItemsFound if self.has("BEGIN OPENSSH") || self.has("BEGIN DSA") => {
                self.error(FileProblem::UnsupportedKey)
            }
            error => self.damage(&error),
        })
    }

    pub fn error(&self, problem: FileProblem) -> LoadError {
        LoadError::File { path: self.path.to_owned(), problem }
    }

    /// The parser's own message may quote the file, which may hold a key.
    fn damage(&self, error: &pem::Error) -> LoadError {
        self.error(match error {
            // The headers of OpenSSL's older form of encryption are not Base64.
            _ if self.has("Proc-Type: 4,ENCRYPTED") => FileProblem::EncryptedKey,
            pem::Error::MissingSectionEnd { .. } => FileProblem::Damaged("an END line is missing"),
            pem::Error::Base64Decode(_) => FileProblem::Damaged("a section is not Base64"),
            _ => FileProblem::Damaged("a BEGIN line does not stand on a line of its own"),
        })
    }

    fn has(&self, text: &str) -> bool {
        memmem::find(&self.text, text.as_bytes()).is_some()
    }
}

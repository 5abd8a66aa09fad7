//! TLS towards other servers.

use std::sync::Arc;

use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::HttpError;

/// Trusts the system's authorities, or those named by `SSL_CERT_FILE` or `SSL_CERT_DIR`.
pub fn connector() -> Result<TlsConnector, HttpError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        let advice =
            "no certificate authorities found; install ca-certificates or set SSL_CERT_FILE";
        return Err(HttpError::Connect(advice.into()));
    }
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with no CMake"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(HttpError::connect)?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

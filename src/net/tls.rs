//! TLS towards other servers.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::error::HttpError;

pub fn connector() -> Result<TlsConnector, HttpError> {
    static SHARED: OnceLock<Arc<ClientConfig>> = OnceLock::new();
    if let Some(config) = SHARED.get() {
        return Ok(config.clone().into());
    }
    let config = client_config(None)?;
    Ok(SHARED.get_or_init(|| Arc::new(config)).clone().into())
}

/// With no file of its own, it trusts the system's authorities, or those named by `SSL_CERT_FILE`
/// or `SSL_CERT_DIR`.
pub fn client_config(authorities: Option<&Path>) -> Result<ClientConfig, HttpError> {
    let mut roots = RootCertStore::empty();
    let found = match authorities {
        Some(_) => rustls_native_certs::load_certs_from_paths(authorities, None),
        None => rustls_native_certs::load_native_certs(),
    };
    roots.add_parsable_certificates(found.certs);
    if roots.is_empty() {
        return Err(HttpError::Connect(match authorities {
            Some(path) => format!("cannot read a PEM certificate from {}", path.display()),
            None => {
                "no certificate authorities found; install ca-certificates or set SSL_CERT_FILE"
                    .into()
            }
        }));
    }
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with no CMake"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    Ok(ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(HttpError::connect)?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

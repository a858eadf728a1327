//! The token that a client authenticates with, and the certificate authorities that it trusts.

use epochring_protocol::credentials;

use crate::Error;

/// For [`Client::with_credentials`](crate::Client::with_credentials). The default has no token, and
/// trusts the system's certificate authorities.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Credentials(pub(crate) credentials::Credentials);

impl Credentials {
    /// Authenticates with this token, which needs the role `read`.
    pub fn token(mut self, token: &str) -> Result<Self, Error> {
        self.0.set_token(token.trim()).map_err(|error| Error::Other(error.to_string()))?;
        Ok(self)
    }

    /// Trusts the certificate authorities in this PEM text, and no others.
    pub fn authority(mut self, pem: &[u8]) -> Result<Self, Error> {
        let unusable = |error| Error::Other(format!("the authority cannot be used: {error}"));
        self.0.set_authority(pem).map_err(unusable)?;
        Ok(self)
    }
}

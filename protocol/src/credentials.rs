//! The token that a client sends, and the certificate authority that it trusts.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, bail, ensure};
use http::HeaderValue;

use crate::tls::Authority;
use epochring_runtime::{files, lock};

const TOKEN_VARIABLE: &str = "EPOCHRING_TOKEN";
/// Names a file that holds the token.
pub const TOKEN_FILE_VARIABLE: &str = "EPOCHRING_TOKEN_FILE";
/// Names a file that holds the certificate authority.
pub const CA_VARIABLE: &str = "EPOCHRING_TLS_CA";

/// The credentials that one of our programs has adopted. Programs that use the library set none.
static OF_PROCESS: Mutex<Option<Credentials>> = Mutex::new(None);

/// Reads a one-word secret from a file, or else from an environment variable.
pub fn read_secret(file: Option<&Path>, variable: &str) -> anyhow::Result<Option<String>> {
    let (source, text) = match (file, std::env::var_os(variable)) {
        (Some(path), _) => (path.display().to_string(), files::read_text(path)?),
        (None, Some(text)) => (variable.to_owned(), text.to_string_lossy().into_owned()),
        (None, None) => return Ok(None),
    };
    let word = text.trim();
    ensure!(!word.is_empty(), "{source} is empty");
    ensure!(is_word(word), "{source} must hold one word of ASCII, and nothing else");
    Ok(Some(word.to_owned()))
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// By default no token, and the system's authorities.
#[derive(Clone, Default)]
pub struct Credentials {
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) authority: Option<Authority>,
}

impl Credentials {
    /// The credentials that this process has adopted, or else those in the environment.
    pub fn current() -> anyhow::Result<Self> {
        let path = |name| std::env::var_os(name).map(PathBuf::from);
        let (token_file, authority) = (path(TOKEN_FILE_VARIABLE), path(CA_VARIABLE));
        Self::adopted().map_or_else(|| Self::read(token_file.as_deref(), authority.as_deref()), Ok)
    }

    /// Reads them from files. With no file, the token may be in its variable.
    pub fn read(token_file: Option<&Path>, authority_file: Option<&Path>) -> anyhow::Result<Self> {
        let mut credentials = Self::default();
        if let Some(token) = read_secret(token_file, TOKEN_VARIABLE)? {
            credentials.set_token(&token)?;
        }
        if let Some(path) = authority_file {
            let trusted = credentials.set_authority(files::read_text(path)?.as_bytes());
            trusted.with_context(|| path.display().to_string())?;
        }
        Ok(credentials)
    }

    pub(crate) fn adopted() -> Option<Self> {
        lock(&OF_PROCESS).clone()
    }

    /// Makes these the credentials of every client that this process creates from now on.
    pub fn adopt(self) {
        *lock(&OF_PROCESS) = Some(self);
    }

    pub fn has_token(&self) -> bool {
        self.authorization.is_some()
    }

    pub fn set_token(&mut self, token: &str) -> anyhow::Result<()> {
        let header = HeaderValue::try_from(format!("Bearer {token}")).ok();
        let Some(mut header) = header.filter(|_| is_word(token)) else {
            bail!("a token is one word of ASCII");
        };
        header.set_sensitive(true);
        self.authorization = Some(header);
        Ok(())
    }

    /// Trusts these certificates for the cluster, and no others.
    pub fn set_authority(&mut self, pem: &[u8]) -> anyhow::Result<()> {
        self.authority = Some(Authority::from_pem(pem)?);
        Ok(())
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

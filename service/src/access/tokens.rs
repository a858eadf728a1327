//! The tokens that a daemon accepts.
//!
//! Each line of their file is `NAME ROLE[,ROLE] sha256:HEX`, or has the token itself in the last
//! place. Only digests are kept, so the time that a lookup takes tells nothing of a token. No
//! error repeats a line, since a token may stand anywhere in one that is wrong.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use clap::ValueEnum;
use epochring_blob::{NAME_RULE, is_plain_name};
use ring::rand::{SecureRandom, SystemRandom};

use super::{Caller, Role};

const DIGEST_PREFIX: &str = "sha256:";

/// Guesses are not rate-limited, so a token must be too long to guess.
const TOKEN_CHARS_MIN: usize = 16;

/// Lets a scanner for leaked secrets know one of ours.
const TOKEN_PREFIX: &str = "ert_";

/// The SHA-256 of a token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(token: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, token).as_ref());
        Self(bytes)
    }

    /// The digest of a token that is being added. Fails if the token is too short.
    pub(crate) fn of_strong(token: &str) -> anyhow::Result<Self> {
        let is_strong = token.len() >= TOKEN_CHARS_MIN;
        ensure!(is_strong, "it must have {TOKEN_CHARS_MIN} characters or more");
        Ok(Self::of(token.as_bytes()))
    }

    fn from_hex(hex: &str) -> Option<Self> {
        let byte = |at: usize| u8::from_str_radix(hex.get(2 * at..2 * at + 2)?, 16).ok();
        let bytes = (0..32).map(byte).collect::<Option<Vec<_>>>().filter(|_| hex.len() == 64)?;
        bytes.try_into().ok().map(Self)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{DIGEST_PREFIX}{}", hex(&self.0))
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// 192 random bits.
pub fn new_token() -> anyhow::Result<String> {
    let mut bytes = [0; 24];
    SystemRandom::new().fill(&mut bytes).ok().context("the system gives no random bytes")?;
    Ok(format!("{TOKEN_PREFIX}{}", hex(&bytes)))
}

/// Who holds which token.
#[derive(Debug, Default)]
pub struct Tokens(HashMap<Digest, Arc<Caller>>);

impl Tokens {
    /// Reads the text that came from `source`. A semicolon ends a line too, for a variable's sake.
    pub fn parse(source: &str, text: &str) -> anyhow::Result<Self> {
        let mut tokens = Self::default();
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let line = line.split('#').next().unwrap_or_default();
            for entry in line.split(';').filter(|entry| !entry.trim().is_empty()) {
                tokens.add(entry).with_context(|| format!("{source}, line {number}"))?;
            }
        }
        Ok(tokens)
    }

    fn add(&mut self, entry: &str) -> anyhow::Result<()> {
        let words: [&str; 3] = (Vec::from_iter(entry.split_whitespace()).try_into().ok())
            .context("a line is a name, its roles joined by commas, and the token")?;
        let [name, roles, token] = words;
        ensure!(is_plain_name(name), "a name is {NAME_RULE}");
        let roles = roles.split(',').map(|role| Role::from_str(role, false));
        let roles = (roles.collect::<Result<_, _>>())
            .map_err(|_| anyhow!("the roles are send, read, develop, admin and cluster"))?;
        let digest = match token.strip_prefix(DIGEST_PREFIX) {
            Some(hex) => Digest::from_hex(hex).context("a digest has 64 hexadecimal digits")?,
            None => Digest::of_strong(token).context("the token is too short")?,
        };
        let caller = Caller { name: Some(name.into()), roles };
        ensure!(self.0.insert(digest, caller.into()).is_none(), "an earlier line has this token");
        Ok(())
    }

    /// The same text without the tokens of one name.
    pub fn without(text: &str, name: &str) -> String {
        let is_kept = |entry: &&str| entry.split_whitespace().next() != Some(name);
        let rest = |line: &str| {
            let (entries, comment) = line.split_at(line.find('#').unwrap_or(line.len()));
            let kept = Vec::from_iter(entries.split(';').filter(is_kept));
            (!kept.is_empty()).then(|| kept.join(";") + comment + "\n")
        };
        text.trim_start_matches('\u{feff}').lines().filter_map(rest).collect()
    }

    pub fn holder(&self, digest: &Digest) -> Option<Arc<Caller>> {
        self.0.get(digest).cloned()
    }

    /// All holders, by name.
    pub fn holders(&self) -> Vec<&Caller> {
        let mut holders = Vec::from_iter(self.0.values().map(|holder| &**holder));
        holders.sort_by_key(|holder| &holder.name);
        holders
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOKEN: &str = "correct-horse-battery";

    #[test]
    fn a_token_is_found_by_itself_or_by_its_digest() {
        let other = new_token().unwrap();
        let text = format!(
            "\u{feff}# who\r\napp send,read {TOKEN} # ours\r\n\r\nops admin {}",
            Digest::of(other.as_bytes())
        );
        let tokens = Tokens::parse("f", &text).unwrap();
        let roles = |token: &str| Some(tokens.holder(&Digest::of(token.as_bytes()))?.role_list());
        assert_eq!(roles(TOKEN).unwrap(), "send,read");
        assert_eq!(roles(&other).unwrap(), "admin");
        assert_eq!(roles(&Digest::of(other.as_bytes()).to_string()), None);
    }

    #[test]
    fn a_wrong_line_is_named_and_not_repeated() {
        for (line, cause) in [
            (TOKEN.to_owned(), "a line is a name"),
            (format!("app {TOKEN} read"), "the roles are"),
            (format!("a/{TOKEN} read {TOKEN}"), "a name is"),
            ("app read horse".to_owned(), "too short"),
            (format!("app read sha256:{}", "é".repeat(32)), "64 hexadecimal"),
            (format!("a read {TOKEN}; b admin {TOKEN}"), "an earlier line"),
        ] {
            let error = format!("{:#}", Tokens::parse("f", &format!("\n{line}")).unwrap_err());
            assert!(error.starts_with("f, line 2: ") && error.contains(cause), "{error}");
            assert!(!error.contains("horse"), "{error}");
        }
    }
}

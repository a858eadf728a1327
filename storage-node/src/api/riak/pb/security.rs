//! Riak's way to start TLS and to sign in. The password is a token, and any user will do.

use bytes::Bytes;
use epochring_service::access::{Digest, Need, Role};

use super::code::*;
use super::messages::SignIn;
use super::{Connection, Fault, decode};

impl Connection {
    /// Whether it may ask for more than to start TLS and to sign in.
    pub(super) fn is_signed_in(&self) -> bool {
        !self.lacks_tls() && self.gate.identify(self.token.as_ref()).is_ok()
    }

    pub(super) fn lacks_tls(&self) -> bool {
        self.gate.has_tls() && !self.stream.get_ref().is_secure()
    }

    /// Answers what comes before a caller is known, and passes on any other request.
    pub(super) async fn authorize_and_answer(&mut self, message: Bytes) -> Result<(), Fault> {
        let told = |text: &str| Err(Fault::Message(text.into()));
        match self.code {
            START_TLS if self.gate.has_tls() => told("TLS has been started already"),
            START_TLS => told("Security not enabled; STARTTLS not allowed."),
            _ if self.lacks_tls() => told("Security is enabled, please STARTTLS first"),
            SIGN_IN => {
                self.token = Some(Digest::of(&decode::<SignIn>(message)?.password));
                match self.is_signed_in() {
                    true => self.reply(&()).await,
                    false => told("Authentication failed"),
                }
            }
            code => {
                // For each request, so that a token that is removed stops working at once.
                let Ok(caller) = self.gate.identify(self.token.as_ref()) else {
                    return told("Security is enabled, please authenticate first");
                };
                caller.require(need(code), format_args!("the message {code}"))?;
                super::requests::answer(self, &caller, message).await
            }
        }
    }
}

/// The requests for keys check those too.
fn need(code: u8) -> Need {
    match code {
        PING | GET | PUT | DELETE | LIST_KEYS | INDEX => Need::Token,
        SERVER_INFO | LIST_BUCKETS | GET_PROPS | PREFLIST => Role::Read.into(),
        _ => Role::Admin.into(),
    }
}

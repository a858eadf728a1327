//! Signs a client in, checks its role, and dispatches each request by its code.
//!
//! TLS and sign-in work as in Riak. The password is a token, and any user name will do.

use bytes::Bytes;
use epochring_service::access::{Caller, Digest, Need, Role};

use super::messages::{
    GetPreflist, Index, ListBuckets, ListKeys, Matches, Names, Preflist, ServerInfo, SignIn,
};
use super::{Connection, Fault, bucket, check_type, code, decode, name, object, props, within};
use crate::api::access;
use crate::api::riak::RIAK_VERSION;
use crate::api::riak::keys::{Lister, Query};
use crate::api::riak::object::Object;

/// An answer that is not streamed is held whole.
const UNSTREAMED_BYTES_MAX: usize = 32 << 20;

async fn answer(client: &mut Connection, caller: &Caller, message: Bytes) -> Result<(), Fault> {
    let api = &client.api.clone();
    match client.code {
        code::PING => client.reply(&()).await,
        code::SERVER_INFO => {
            let (node, version) =
                (Some(api.membership.config.name.clone().into()), Some(RIAK_VERSION.into()));
            client.reply(&ServerInfo { node, version }).await
        }
        code::GET => client.reply(&object::get(api, caller, decode(message)?).await?).await,
        code::PUT => client.reply(&object::put(api, caller, decode(message)?).await?).await,
        code::DELETE => client.reply(&object::delete(api, caller, decode(message)?).await?).await,
        code::LIST_BUCKETS => buckets(client, decode(message)?).await,
        code::LIST_KEYS => keys(client, caller, decode(message)?).await,
        code::GET_PROPS => client.reply(&props::get(api, decode(message)?)?).await,
        code::SET_PROPS => client.reply(&props::set(api, decode(message)?).await?).await,
        code::INDEX => index(client, caller, decode(message)?).await,
        code::RESET_PROPS => client.reply(&props::reset(api, decode(message)?).await?).await,
        code::PREFLIST => preflist(client, decode(message)?).await,
        code => Err(Fault::Message(format!("Unknown message code: {code}"))),
    }
}

fn as_bytes(names: Vec<String>) -> Vec<Bytes> {
    names.into_iter().map(Bytes::from).collect()
}

async fn buckets(client: &mut Connection, asked: ListBuckets) -> Result<(), Fault> {
    check_type(&asked.bucket_type)?;
    let names = within(asked.timeout, crate::api::riak::keys::buckets(&client.api)).await?;
    client.reply(&Names { names: as_bytes(names), done: None }).await?;
    if asked.stream() { finish(client).await } else { Ok(()) }
}

/// As in Riak, `done` comes in a message of its own, since some clients ignore names beside it.
async fn finish(client: &mut Connection) -> Result<(), Fault> {
    client.reply(&Names { names: Vec::new(), done: Some(true) }).await
}

async fn keys(client: &mut Connection, caller: &Caller, asked: ListKeys) -> Result<(), Fault> {
    let bucket = bucket(&asked.bucket, &asked.bucket_type)?;
    access::check_listing(caller, bucket)?;
    let mut lister = Lister::of_bucket(&client.api, bucket);
    while let Some(page) = within(asked.timeout, lister.next()).await? {
        client.reply(&Names { names: as_bytes(page.keys), done: None }).await?;
    }
    finish(client).await
}

async fn index(client: &mut Connection, caller: &Caller, asked: Index) -> Result<(), Fault> {
    let invalid = |cause: &str| Fault::Message(format!("Invalid query: {cause}"));
    let text = |bytes| str::from_utf8(bytes).map_err(|_| invalid("it must be UTF-8"));
    let terms = match (asked.qtype, &asked.key, &asked.range_min, &asked.range_max) {
        (0, Some(key), ..) => vec![text(key)?],
        (1, _, Some(first), Some(last)) => vec![text(first)?, text(last)?],
        _ => return Err(invalid("it needs a key, or both ends of a range")),
    };
    if asked.max_results == Some(0) {
        return Err(invalid("max_results is not a positive integer"));
    }
    let query = Query {
        index: name("Index", &asked.index)?,
        terms: &terms,
        has_regex: asked.term_regex.is_some(),
        limit: asked.max_results.map(|limit| limit as usize),
        continuation: asked.continuation.as_deref().map(text).transpose()?,
    };
    let bucket = bucket(&asked.bucket, &asked.bucket_type)?;
    access::check_listing(caller, bucket)?;
    let mut lister = Lister::of_query(&client.api, bucket, query)?;
    let (mut last, mut held_bytes) = (Matches::default(), 0);
    while let Some(page) = within(asked.timeout, lister.next()).await? {
        last.continuation = page.continuation.map(Bytes::from);
        let keys = as_bytes(page.keys);
        if asked.stream() {
            client.reply(&Matches { keys, ..Matches::default() }).await?;
            last.done = Some(true);
            continue;
        }
        held_bytes += keys.iter().map(|key| key.len() + size_of::<Bytes>()).sum::<usize>();
        if held_bytes > UNSTREAMED_BYTES_MAX {
            let cause = "too many keys for one answer; set stream or max_results";
            return Err(Fault::Message(cause.into()));
        }
        last.keys.extend(keys);
    }
    client.reply(&last).await
}

async fn preflist(client: &mut Connection, asked: GetPreflist) -> Result<(), Fault> {
    let (bucket, key) = (bucket(&asked.bucket, &asked.bucket_type)?, name("Key", &asked.key)?);
    let items = Object::new(&client.api, bucket, key).preflist()?;
    client.reply(&Preflist { items }).await
}

impl Connection {
    /// Whether it may ask for more than to start TLS and to sign in.
    pub(super) fn is_signed_in(&self) -> bool {
        !self.lacks_tls() && self.gate.identify(self.token.as_ref()).is_ok()
    }

    pub(super) fn lacks_tls(&self) -> bool {
        self.gate.has_tls() && !self.stream.get_ref().is_secure()
    }

    /// Answers the requests for TLS and sign-in, and checks the role of any other.
    pub(super) async fn authorize_and_answer(&mut self, message: Bytes) -> Result<(), Fault> {
        let refuse = |text: &str| Err(Fault::Message(text.into()));
        match self.code {
            code::START_TLS if self.gate.has_tls() => refuse("TLS has been started already"),
            code::START_TLS => refuse("Security not enabled; STARTTLS not allowed."),
            _ if self.lacks_tls() => refuse("Security is enabled, please STARTTLS first"),
            code::SIGN_IN => {
                self.token = Some(Digest::of(&decode::<SignIn>(message)?.password));
                match self.is_signed_in() {
                    true => self.reply(&()).await,
                    false => refuse("Authentication failed"),
                }
            }
            code => {
                // For each request, so that a token that is removed stops working at once.
                let Ok(caller) = self.gate.identify(self.token.as_ref()) else {
                    return refuse("Security is enabled, please authenticate first");
                };
                caller.require(need(code), format_args!("the message {code}"))?;
                answer(self, &caller, message).await
            }
        }
    }
}

/// The requests that need only a token check the role for each key later.
fn need(code: u8) -> Need {
    use code::*;
    match code {
        PING | GET | PUT | DELETE | LIST_KEYS | INDEX => Need::Token,
        SERVER_INFO | LIST_BUCKETS | GET_PROPS | PREFLIST => Role::Read.into(),
        _ => Role::Admin.into(),
    }
}

//! Query parameters.

use std::time::Duration;

use super::{Refusal, Request, unescape};
use crate::api::riak::DEFAULT_TIMEOUT;
use crate::api::riak::quorum::{Count, Quorums};

pub(super) struct Params(Vec<(String, String)>);

impl Params {
    pub fn parse(query: &str) -> Result<Self, Refusal> {
        let pair = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            Ok((unescape(name)?, unescape(value)?))
        };
        query.split('&').map(pair).collect::<Result<_, _>>().map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|pair| pair.0 == name).map(|pair| pair.1.as_str())
    }

    pub fn is_true(&self, name: &str) -> bool {
        self.get(name) == Some("true")
    }

    pub fn timeout(&self) -> Result<Duration, Refusal> {
        let Some(text) = self.get("timeout") else { return Ok(DEFAULT_TIMEOUT) };
        let millis =
            text.parse().map_err(|_| Refusal::bad(format!("Bad timeout value {text:?}\n")))?;
        Ok(Duration::from_millis(millis))
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, Refusal> {
        match self.get(name).map(str::to_lowercase).as_deref() {
            None | Some("default") => Ok(None),
            Some(text @ ("true" | "false")) => Ok(Some(text == "true")),
            Some(_) => Err(Refusal::bad(format!("{name} query parameter must be true or false\n"))),
        }
    }
}

impl Request {
    pub(super) fn quorums(&self, bucket: &str) -> Result<Quorums, Refusal> {
        let mut given = Vec::new();
        for name in ["r", "pr", "w", "dw", "pw", "rw", "node_confirms"] {
            let Some(text) = self.params.get(name).filter(|text| *text != "default") else {
                continue;
            };
            let count = Count::parse(text).ok_or_else(|| {
                Refusal::bad(format!(
                    "{name} query parameter must be an integer or one of the following words: \
                     'one', 'quorum' or 'all'\n"
                ))
            });
            given.push((name, count?));
        }
        self.params.flag("basic_quorum")?;
        self.params.flag("notfound_ok")?;
        Ok(Quorums::new(&self.api.membership, bucket, given)?)
    }
}

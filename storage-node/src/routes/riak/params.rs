//! Query parameters, and the quorums that they and a bucket's properties ask for.

use std::time::Duration;

use axum::http::StatusCode;
use epochring_store::placement::OWNERS;
use serde_json::{Map, Value};

use super::{Refusal, Request, unescape};
use crate::coordinator::{Failure, Quorum};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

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

    fn flag(&self, name: &str) -> Result<Option<bool>, Refusal> {
        match self.get(name).map(str::to_lowercase).as_deref() {
            None | Some("default") => Ok(None),
            Some(text @ ("true" | "false")) => Ok(Some(text == "true")),
            Some(_) => Err(Refusal::bad(format!("{name} query parameter must be true or false\n"))),
        }
    }
}

/// A number of nodes, as Riak spells it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Count {
    Quorum,
    Exactly(usize),
}

impl Count {
    pub fn parse(text: &str) -> Option<Self> {
        Some(match text {
            "one" => Self::Exactly(1),
            "all" => Self::Exactly(OWNERS),
            "quorum" => Self::Quorum,
            _ => Self::Exactly(text.parse::<i64>().ok()?.try_into().unwrap_or(0)),
        })
    }

    pub fn of_prop(value: &Value) -> Option<Self> {
        value.as_str().map_or_else(|| Self::parse(&value.as_u64()?.to_string()), Self::parse)
    }

    /// `None` leaves it to the ring, whose quorum is the one that reads can rely on.
    fn nodes(self) -> Option<usize> {
        match self {
            Self::Quorum => None,
            Self::Exactly(nodes) => Some(nodes),
        }
    }

    fn owners(self) -> usize {
        self.nodes().unwrap_or(OWNERS / 2 + 1)
    }
}

/// The quorums of one request.
pub(super) struct Quorums<'a> {
    params: &'a Params,
    props: Map<String, Value>,
}

impl<'a> Quorums<'a> {
    pub fn of(request: &'a Request, bucket: &str) -> Result<Self, Refusal> {
        let view = request.node.membership.view()?;
        let props = view.ring.policy.buckets.get(bucket).map(|own| own.props.clone());
        let quorums = Self { params: &request.params, props: props.unwrap_or_default() };
        for name in ["r", "pr", "w", "dw", "pw", "rw", "node_confirms"] {
            quorums.count(name)?;
        }
        request.params.flag("basic_quorum")?;
        request.params.flag("notfound_ok")?;
        Ok(quorums)
    }

    fn count(&self, name: &str) -> Result<Option<Count>, Refusal> {
        match self.params.get(name) {
            None | Some("default") => Ok(self.props.get(name).and_then(Count::of_prop)),
            Some(text) => Count::parse(text).map(Some).ok_or_else(|| {
                Refusal::bad(format!(
                    "{name} query parameter must be an integer or one of the following words: \
                     'one', 'quorum' or 'all'\n"
                ))
            }),
        }
    }

    fn within_n(&self, name: &str) -> Result<Option<Count>, Refusal> {
        match self.count(name)? {
            Some(Count::Exactly(nodes)) if nodes > OWNERS => Err(Refusal::bad(format!(
                "Specified w/dw/pw/node_confirms values invalid for bucket n value of {OWNERS}\n"
            ))),
            count => Ok(count),
        }
    }

    /// Every copy is fsynced and on a node of its own, so `w`, `dw` and `node_confirms` are one
    /// measure, and the highest that is given counts.
    fn quorum(&self, any: &[&str], owners: &str) -> Result<Quorum, Refusal> {
        let mut given = Vec::new();
        for name in any {
            given.extend(self.within_n(name)?);
        }
        let highest =
            given.into_iter().max_by_key(|count| (count.owners(), *count == Count::Quorum));
        let confirms = self.within_n("node_confirms")?.map_or(0, Count::owners);
        let nodes = match highest.and_then(Count::nodes) {
            Some(nodes) => Some(nodes.max(confirms)),
            None => (confirms == OWNERS).then_some(OWNERS),
        };
        Ok(Quorum {
            nodes,
            owners: self.within_n(owners)?.map_or(0, Count::owners),
            trusts_misses: false,
        })
    }

    pub fn read(&self) -> Result<Quorum, Refusal> {
        let trusts_misses = self.params.flag("notfound_ok")? == Some(true);
        Ok(Quorum { trusts_misses, ..self.quorum(&["r"], "pr")? })
    }

    pub fn write(&self) -> Result<Quorum, Refusal> {
        self.quorum(&["w", "dw"], "pw")
    }

    /// For the read and the write of a deletion.
    pub fn delete(&self) -> Result<[Quorum; 2], Refusal> {
        Ok([self.quorum(&["r", "rw"], "pr")?, self.quorum(&["w", "dw", "rw"], "pw")?])
    }
}

/// Riak's text for a quorum that was not met. What each node said goes into a header.
pub(super) fn unsatisfied(failure: Failure, [any, owners]: [&str; 2]) -> Refusal {
    let short = match failure {
        Failure::Error(error) => return error.into(),
        Failure::Short(short) => short,
    };
    let name = if short.of_owners { owners } else { any };
    let text = format!("{name}-value unsatisfied: {}/{}\n", short.got, short.needed);
    let cause = short.explanation.escape_default().take(4096).collect::<String>();
    Refusal::from_response((StatusCode::SERVICE_UNAVAILABLE, [("x-epochring-cause", cause)], text))
}

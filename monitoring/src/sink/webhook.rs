//! Posts items as one JSON document, which is taken whole or not at all.

use epochring_blob::Tags;
use serde_json::json;

use super::destination::{Destination, Fate, Item, Verdict};
use crate::Error;
use crate::endpoint::{self, Endpoint, stable_id};

pub(super) struct Webhook {
    endpoint: Endpoint,
    sink: String,
}

impl Webhook {
    pub fn new(url: &str, sink: &str) -> Result<Self, Error> {
        Ok(Self { endpoint: Endpoint::new(endpoint::parse(url)?)?, sink: sink.to_owned() })
    }
}

impl Destination for Webhook {
    const IS_IDEMPOTENT: bool = false;

    async fn post(&self, items: &[&Item]) -> Verdict {
        let (mut body, mut ids) =
            (format!(r#"{{"sink":{},"items":["#, json!(self.sink)).into_bytes(), self.sink.clone());
        for (place, Item { id, chunk, json, .. }) in items.iter().enumerate() {
            let Tags { epoch, dc, kind, subtype } = chunk.tags();
            let [dc, kind, subtype] = [dc, kind, subtype].map(|it| json!(it));
            let comma = if place == 0 { "" } else { "," };
            let tags = format!(r#""epoch":{epoch},"dc":{dc},"type":{kind},"subtype":{subtype}"#);
            body.extend(format!(r#"{comma}{{"id":"{id}",{tags},"data":"#).bytes());
            body.extend([&json[..], b"}"].concat());
            ids += id;
        }
        body.extend(b"]}");
        match self.endpoint.post("application/json", &stable_id(&ids), body).await {
            Ok(reply) if reply.status.is_success() => Verdict::Each(vec![Fate::Taken; items.len()]),
            outcome => Verdict::of_failure(&self.endpoint, outcome),
        }
    }
}

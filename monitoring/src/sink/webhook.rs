//! Posts items as one JSON document, which is taken whole or not at all.

use epochring_blob::Tags;
use serde_json::json;

use super::destination::{Destination, Item, ItemOutcome, RequestOutcome};
use crate::Error;
use crate::jobs::endpoint::{self, Endpoint, stable_id};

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

    async fn post(&self, items: &[&Item]) -> RequestOutcome {
        let (mut body, mut ids) =
            (format!(r#"{{"sink":{},"items":["#, json!(self.sink)).into_bytes(), self.sink.clone());
        for (index, Item { id, chunk, json, .. }) in items.iter().enumerate() {
            let Tags { epoch, dc, kind, subtype } = chunk.tags();
            let [dc, kind, subtype] = [dc, kind, subtype].map(|it| json!(it));
            let comma = if index == 0 { "" } else { "," };
            let tags = format!(r#""epoch":{epoch},"dc":{dc},"type":{kind},"subtype":{subtype}"#);
            body.extend(format!(r#"{comma}{{"id":"{id}",{tags},"data":"#).bytes());
            body.extend([&json[..], b"}"].concat());
            ids += id;
        }
        body.extend(b"]}");
        match self.endpoint.post("application/json", &stable_id(&ids), body).await {
            Ok(reply) if reply.status.is_success() => {
                RequestOutcome::Each(vec![ItemOutcome::Taken; items.len()])
            }
            outcome => RequestOutcome::of_failure(&self.endpoint, outcome),
        }
    }
}

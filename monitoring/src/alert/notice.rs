//! The notification that an alert posts to its webhook.

use epochring_protocol::time;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Alert, Change};
use crate::graph::{Series, show_value};
use crate::jobs::{Endpoint, Entry, Error, stable_id};

/// A change, as the webhook gets it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Notice {
    /// The idempotency key, which is the same each time that the notice is sent.
    pub id: String,
    /// A sentence for people.
    pub text: String,
    pub change: Change,
    /// The graph that it happened in, which the alert may no longer watch.
    #[serde(default)]
    pub graph: Option<String>,
    /// The notice is not about a series: it says that the alert is stuck, or no longer is.
    #[serde(default)]
    pub stuck: bool,
}

impl Notice {
    /// `why` is the reason that a series resolves, if that is not its value.
    pub(super) fn of(alert: &Entry<Alert>, graph: &str, change: Change, why: Option<&str>) -> Self {
        let Change { series, fires, time, value, .. } = &change;
        let id = stable_id(&format!("{} {} {fires} {time}", alert.id, json!(series)));
        let subject =
            if *series == Series::ALL { graph.into() } else { format!("{graph} ({series})") };
        let value = value.map(|value| format!(" is {}", rounded(value))).unwrap_or_default();
        let text = match (fires, why) {
            (true, _) => format!("{} fires: {subject}{value}; {}", alert.name, alert.definition),
            (false, None) => format!("{} is resolved: {subject}{value}", alert.name),
            (false, Some(why)) => format!("{} is resolved: {subject}, since {why}", alert.name),
        };
        Self { id, text, change, graph: Some(graph.into()), stuck: false }
    }

    /// Says that an alert has been stuck from the second `since`, or with no cause, that this is over.
    pub(super) fn stuck(alert: &Entry<Alert>, cause: Option<&str>, since: u64, time: u64) -> Self {
        let (name, fires) = (&alert.name, cause.is_some());
        let text = match cause {
            Some(cause) => format!("{name} is stuck, and judges nothing: {cause}"),
            None => format!("{name} is no longer stuck"),
        };
        let id = stable_id(&format!("{} stuck {fires} {since}", alert.id));
        let change = Change { series: Series::ALL, fires, time, since, value: None };
        Self { id, text, change, graph: None, stuck: true }
    }

    pub(super) async fn post(&self, alert: &Entry<Alert>, webhook: &Endpoint) -> Result<(), Error> {
        let Self { id, text, change, graph, stuck } = self;
        // Chat services show this field, and would take markup in it for mentions and links.
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let body = json!({
            "id": id,
            "alert": alert.name,
            "state": if change.fires { "firing" } else { "resolved" },
            "stuck": stuck,
            "graph": graph.as_ref().unwrap_or(&alert.definition.graph),
            // A receiver that pairs notices by their series must not take this for the whole graph's.
            "series": if *stuck { "(stuck)".into() } else { change.series.to_string() },
            "labels": change.series,
            "value": change.value,
            "time": time::show(change.time),
            "since": time::show(change.since),
            "text": text,
        });
        let reply = webhook.post("application/json", id, body.to_string().into_bytes()).await;
        let reply = reply.map_err(|error| Error::Outside(error.cause))?;
        if reply.status.is_success() { Ok(()) } else { Err(webhook.refusal(&reply)) }
    }
}

fn rounded(value: f64) -> String {
    show_value(format!("{value:.5e}").parse().unwrap_or(value))
}

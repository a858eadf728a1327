//! Indexes items through the bulk API. Their ids are stable, so one that is sent again replaces itself.

use std::collections::HashMap;

use epochring_protocol::time;
use serde::Deserialize;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::destination::{Destination, Failure, Item, ItemOutcome, RequestOutcome};
use crate::jobs::endpoint::{self, Endpoint, excerpt, stable_id};
use crate::jobs::{Error, require};

/// The names that Elasticsearch or OpenSearch keeps for itself, at the top of a document.
const METADATA_FIELDS: [&str; 22] = [
    "_data_stream_timestamp",
    "_doc_count",
    "_feature",
    "_field_names",
    "_id",
    "_ignored",
    "_ignored_source",
    "_index",
    "_index_mode",
    "_inference_fields",
    "_nested_path",
    "_parent",
    "_primary_term",
    "_routing",
    "_seq_no",
    "_size",
    "_source",
    "_tier",
    "_ts_routing_hash",
    "_tsid",
    "_type",
    "_version",
];

pub(super) struct Bulk {
    endpoint: Endpoint,
    index: String,
}

#[derive(Deserialize)]
struct Answer {
    /// In the order of the request, each under the name of its action.
    items: Vec<HashMap<String, Outcome>>,
}

#[derive(Deserialize)]
struct Outcome {
    status: u16,
    #[serde(default)]
    error: Value,
}

#[derive(Deserialize)]
struct Stamped {
    #[serde(rename = "@timestamp", default, deserialize_with = "is_there")]
    has_time: bool,
}

fn is_there<'de, D: serde::Deserializer<'de>>(value: D) -> Result<bool, D::Error> {
    IgnoredAny::deserialize(value).map(|_| true)
}

/// The members of an object, in order and with their values as they are spelled.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

/// Refuses a bad name when the sink is added, so that not every request fails.
pub(super) fn check_index(index: &str) -> Result<(), Error> {
    let is_barred = |letter: char| {
        letter.is_uppercase() || letter.is_control() || r#"\/*?"<>| ,#:"#.contains(letter)
    };
    let is_valid = (1..=255).contains(&index.len())
        && !index.contains(is_barred)
        && !index.starts_with(['-', '_', '+', '.']);
    let advice = "use small letters, digits, `-` and `_`";
    require(is_valid, format!("{index:?} cannot name an index; {advice}"))
}

impl Bulk {
    pub fn new(url: &str, index: String) -> Result<Self, Error> {
        let mut url = endpoint::parse(url)?;
        let base = url.path().trim_end_matches('/').trim_end_matches("/_bulk");
        url.set_path(&format!("{base}/_bulk"));
        Ok(Self { endpoint: Endpoint::new(url.as_str())?, index })
    }
}

impl Destination for Bulk {
    const IS_IDEMPOTENT: bool = true;

    async fn post(&self, items: &[&Item]) -> RequestOutcome {
        let (mut body, mut ids) = (Vec::new(), String::new());
        for Item { id, chunk, json, .. } in items {
            let action = json!({"index": {"_index": self.index, "_id": id}});
            body.extend(format!("{action}\n").bytes());
            write_document(json, chunk.tags().epoch, &mut body);
            ids += id;
        }
        let outcome = self.endpoint.post("application/x-ndjson", &stable_id(&ids), body).await;
        let reply = outcome.as_ref().ok().filter(|reply| reply.status.is_success());
        let answer = reply.and_then(|reply| serde_json::from_slice::<Answer>(&reply.body).ok());
        match answer.filter(|answer| answer.items.len() == items.len()) {
            Some(answer) => RequestOutcome::Each(answer.items.iter().map(item_outcome).collect()),
            None => RequestOutcome::of_failure(&self.endpoint, outcome),
        }
    }
}

/// Wraps any other value in an object, and adds `@timestamp` unless it is there.
fn write_document(json: &[u8], epoch: u64, out: &mut Vec<u8>) {
    let renamed = without_metadata_fields(json);
    let json = renamed.as_ref().map_or(json, String::as_bytes);
    let time = format!(r#"{{"@timestamp":"{}""#, time::show(epoch));
    let parts: &[&[u8]] = match json.strip_prefix(b"{") {
        Some(b"}") => &[time.as_bytes(), b"}"],
        Some(_) if serde_json::from_slice(json).is_ok_and(|it: Stamped| it.has_time) => &[json],
        Some(fields) => &[time.as_bytes(), b",", fields],
        None => &[time.as_bytes(), br#","value":"#, json, b"}"],
    };
    out.extend(parts.concat());
    out.push(b'\n');
}

/// The object with `_id` as `_id_` and so on, if it has any such field.
fn without_metadata_fields(json: &[u8]) -> Option<String> {
    json.windows(2).find(|pair| pair == b"\"_")?;
    let mut object = serde_json::Deserializer::from_slice(json);
    let members = serde::Deserializer::deserialize_map(&mut object, Members).ok()?;
    let is_metadata = |name: &str| METADATA_FIELDS.contains(&name);
    members.iter().find(|(name, _)| is_metadata(name))?;
    let member = |(given, value): &(String, &RawValue)| {
        let mut name = given.clone();
        while is_metadata(given) && members.iter().any(|(taken, _)| *taken == name) {
            name.push('_');
        }
        format!("{}:{value}", json!(name))
    };
    Some(format!("{{{}}}", Vec::from_iter(members.iter().map(member)).join(",")))
}

/// Goes by the status and the type alone, since a reason quotes the document.
fn item_outcome(by_action: &HashMap<String, Outcome>) -> ItemOutcome {
    let Some(Outcome { status, error }) = by_action.values().next() else {
        return ItemOutcome::Deferred("Elasticsearch said nothing of an item".into());
    };
    let text = |field: &str| error[field].as_str().or(error.as_str()).unwrap_or_default();
    let cause = || excerpt(&format!("{status} {}: {}", text("type"), text("reason")));
    match (status, text("type")) {
        (200..300, _) => ItemOutcome::Accepted,
        (400 | 409 | 413, _) | (_, "fail_processor_exception") => {
            ItemOutcome::Failed(Failure { cause: cause(), is_refusal: true })
        }
        // A pipeline may route a document to another index, and one shard may fail for a while.
        (403 | 404 | 500, _) => ItemOutcome::Failed(Failure { cause: cause(), is_refusal: false }),
        _ => ItemOutcome::Deferred(format!("Elasticsearch answered {}", cause())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_becomes_an_object_with_one_time() {
        let mut out = Vec::new();
        for json in ["{}", r#"{"n":1e400}"#, r#"{"a":1,"@timestamp":null}"#, "[7]"] {
            write_document(json.as_bytes(), 0, &mut out);
        }
        let expected = r#"{T}|{T,"n":1e400}|{"a":1,"@timestamp":null}|{T,"value":[7]}|"#;
        let expected = expected.replace('T', r#""@timestamp":"1970-01-01T00:00:00Z""#);
        assert_eq!(String::from_utf8(out).unwrap(), expected.replace('|', "\n"));
    }

    #[test]
    fn a_metadata_field_gets_a_name_that_is_free() {
        let renamed = without_metadata_fields(br#"{"_id":1e400,"_id_":{"_id":2},"_source":"x"}"#);
        assert_eq!(renamed.unwrap(), r#"{"_id__":1e400,"_id_":{"_id":2},"_source_":"x"}"#);
        assert_eq!(without_metadata_fields(br#"{"_own":"_id"}"#), None);
    }
}

//! Batches, gaps and cursors as JSON, the same over HTTP and on the command line.

use epochring_consumer_lib::{Batch, Gap, NamedCursor};
use serde_json::{Value, json};

/// A batch with its tags, on one line.
pub fn batch(batch: &Batch) -> Vec<u8> {
    let mut head = json!({
        "key": batch.key(),
        "epoch": batch.epoch(),
        "dc": batch.dc(),
        "type": batch.event_type(),
        "subtype": batch.subtype(),
    });
    if let Some(version) = batch.version() {
        head["version"] = version.into();
        head["computed_here"] = batch.computed_here().into();
        head["errors"] = batch.errors().into();
    }
    if let Some(message) = batch.error_sample() {
        head["error_sample"] = json!({ "message": message, "event": batch.error_event() });
    }
    // The items are JSON already, and go in as they are.
    with_array(&head, "items", batch.json_lines().split(|&byte| byte == b'\n'))
}

/// What cannot be read, and why.
pub fn gap(gap: &Gap) -> Value {
    let (from, until) = gap.seconds().map(|seconds| (seconds.start, seconds.end)).unzip();
    let (key, reason, expired) = (gap.key(), gap.reason(), gap.is_expired());
    json!({ "key": key, "reason": reason, "expired": expired, "from": from, "until": until })
}

/// A named cursor with its value and its lag.
pub fn cursor(named: &NamedCursor) -> Value {
    json!({
        "name": named.name,
        "second": named.cursor.second(),
        "lag_seconds": named.lag_seconds,
        "committed": named.committed,
        "reads": named.reads,
        "members": named.members,
        "cursor": named.cursor.to_string(),
    })
}

/// An object with the `gaps` and `batches` of one second added.
pub(crate) fn with_batches(mut head: Value, batches: &[Result<Batch, Gap>]) -> Vec<u8> {
    head["gaps"] = batches.iter().filter_map(|it| it.as_ref().err()).map(gap).collect();
    with_array(&head, "batches", batches.iter().flatten().map(batch))
}

fn with_array(head: &Value, name: &str, items: impl Iterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut json = head.to_string().into_bytes();
    json.pop();
    json.extend(format!(",\"{name}\":[").bytes());
    for item in items.filter(|item| !item.as_ref().is_empty()) {
        json.extend_from_slice(item.as_ref());
        json.push(b',');
    }
    json.pop_if(|last| *last == b',');
    json.extend(b"]}");
    json
}

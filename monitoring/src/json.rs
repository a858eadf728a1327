//! Batches, hits, gaps and cursors as JSON, the same over HTTP and on the command line.

use epochring_blob::Tags;
use epochring_consumer_lib::{Batch, Gap, Hit, NamedCursor};
use serde_json::{Value, json};

/// Appends a batch with its tags, with no line break.
pub fn write_batch(batch: &Batch, out: &mut Vec<u8>) {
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
    out.extend(up_to_array(&head, "items"));
    // The items are JSON already, and go in as they are.
    let lines = batch.json_lines().trim_ascii_end();
    out.reserve(lines.len() + 3);
    out.extend(lines.iter().map(|&byte| if byte == b'\n' { b',' } else { byte }));
    out.extend(b"]}");
}

/// Appends a line with a hit, its id and its tags.
pub fn write_hit(hit: &Hit, out: &mut Vec<u8>) {
    let mut head = tags_of(hit).to_string();
    head.pop();
    out.extend([&head, r#","item":"#, hit.json(), "}\n"].concat().bytes());
}

pub fn tags_of(hit: &Hit) -> Value {
    let Tags { epoch, dc, kind, subtype } = hit.chunk_key().tags();
    json!({ "id": hit.id().to_string(), "epoch": epoch, "dc": dc, "type": kind, "subtype": subtype })
}

pub fn gap(gap: &Gap) -> Value {
    let (from, until) = gap.seconds().map(|seconds| (seconds.start, seconds.end)).unzip();
    let (key, reason, expired) = (gap.key(), gap.reason(), gap.is_expired());
    json!({ "key": key, "reason": reason, "expired": expired, "from": from, "until": until })
}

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

/// Serializes an object without its closing brace, and opens one more field that holds an array.
pub fn up_to_array(object: &Value, name: &str) -> Vec<u8> {
    let mut json = object.to_string();
    json.pop();
    format!("{json},\"{name}\":[").into_bytes()
}

/// Serializes an object without its opening brace, to finish one that was begun earlier.
pub fn as_last_fields(object: &Value) -> Vec<u8> {
    object.to_string().into_bytes().split_off(1)
}

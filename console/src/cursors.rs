//! Named cursors. A consumer over HTTP commits by setting one to the value that it has reached.

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::extract::rejection::BytesRejection;
use axum::http::StatusCode;
use epochring_consumer_lib::Cursor;
use epochring_monitoring::json;
use epochring_protocol::time;
use serde_json::{Map, Value};

use crate::Shared;
use crate::error::{ApiError, ApiResult, JsonResult};
use crate::params::Name;

pub(crate) async fn list(State(console): Shared) -> JsonResult<Value> {
    Ok(Json(console.client.cursors().await?.iter().map(json::cursor).collect()))
}

pub(crate) async fn show(State(console): Shared, Name(name): Name) -> JsonResult<Value> {
    Ok(Json(json::cursor(&console.client.cursor(&name).await?)))
}

pub(crate) async fn set(
    State(console): Shared,
    Name(name): Name,
    body: Result<Bytes, BytesRejection>,
) -> ApiResult<StatusCode> {
    let cursor = parse_position(&body?).map_err(ApiError::bad_request)?;
    console.client.set_cursor(&name, cursor).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn parse_position(body: &[u8]) -> Result<Cursor, String> {
    let fields: Map<_, _> = serde_json::from_slice(body).unwrap_or_default();
    match Vec::from_iter(fields.iter().map(|(name, value)| (name.as_str(), value)))[..] {
        [("cursor", Value::String(value))] => value.parse().map_err(|cause| format!("{cause}")),
        [("from", Value::String(text))] => time::parse_start(text).map(Cursor::at),
        [("from", Value::Number(second))] => time::parse(&second.to_string()).map(Cursor::at),
        _ => Err(r#"the body is {"cursor": VALUE} or {"from": TIME}"#.into()),
    }
}

pub(crate) async fn remove(State(console): Shared, Name(name): Name) -> ApiResult<StatusCode> {
    console.client.remove_cursor(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

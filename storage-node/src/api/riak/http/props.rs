//! The routes of a bucket's properties.

use axum::Json;
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::{Answer, Refusal, Request};
use crate::api::riak::props::{self, Props};

const NOT_PROPS: &str =
    "bucket PUT must be a JSON object of the form:\n{\"props\":{...bucket properties...}}";

pub(super) fn of_type(request: &Request) -> Answer {
    request.allow("GET, HEAD")?;
    Ok(Json(json!({"props": props::defaults()})).into_response())
}

pub(super) async fn serve(request: &Request, bucket: &str) -> Answer {
    request.allow("GET, HEAD, PUT, DELETE")?;
    let api = &request.api;
    match request.method {
        Method::PUT => props::change(api, bucket, Some(parse(request)?)).await?,
        Method::DELETE => props::change(api, bucket, None).await?,
        _ => return Ok(Json(json!({"props": props::of_bucket(api, bucket)?})).into_response()),
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn parse(request: &Request) -> Result<Props, Refusal> {
    let content_type = request.headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
    if !content_type.is_some_and(|value| value.starts_with(b"application/json")) {
        let text = "properties are application/json\n";
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, text));
    }
    let body = serde_json::from_slice::<Value>(&request.body).ok();
    let props = body.as_ref().and_then(|body| body.get("props")?.as_object());
    props.cloned().ok_or_else(|| Refusal::bad(NOT_PROPS))
}

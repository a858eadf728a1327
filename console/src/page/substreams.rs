//! Saves and removes substreams for the page's editor.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use epochring_blob::TagFilter;
use epochring_substreams::{Definition, Per, Registry};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Shared;
use crate::error::{ApiError, ApiResult, JsonResult};
use crate::params::{Body, Name};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Draft {
    filter: TagFilter,
    per: Per,
    jq: String,
    /// Unless it is set, a name that is taken is refused.
    replaces: bool,
}

pub(super) async fn add(
    State(console): Shared,
    Name(name): Name,
    draft: Body<Draft>,
) -> JsonResult<Value> {
    let Draft { filter, per, jq, replaces } = draft?.0;
    let mut definition = Definition::jq(filter, per, &jq);
    tokio::task::block_in_place(|| Registry::check(&name, &definition))?;
    let mut registry = Registry::read(&*console.store).await?;
    if let Ok(history) = registry.history(&name) {
        if !replaces {
            let cause = format!("the substream {name} exists; pick another name, or open that one");
            return Err(ApiError::new(StatusCode::CONFLICT, cause));
        }
        // The editor does not show the limits, so it must keep them.
        definition.limits = history.latest().definition.limits;
    }
    Ok(Json(json!({ "version": registry.add(&*console.store, &name, definition).await? })))
}

pub(super) async fn remove(State(console): Shared, Name(name): Name) -> ApiResult<StatusCode> {
    Registry::check_name(&name)?;
    console.catalog.check_unread(&name).await?;
    Registry::read(&*console.store).await?.remove(&*console.store, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

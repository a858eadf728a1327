//! Saves and removes substreams for the page's editor.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use epochring_blob::TagFilter;
use epochring_substreams::{Definition, Per, Registry, RegistryError};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Shared;
use crate::error::{ApiError, ApiResult, JsonResult};
use crate::params::{Body, Name};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Draft {
    filter: TagFilter,
    search: String,
    per: Per,
    jq: String,
    /// The version that was edited. Without one, the name must be free.
    replaces: Option<u32>,
}

pub(super) async fn add(
    State(console): Shared,
    Name(name): Name,
    draft: Body<Draft>,
) -> JsonResult<Value> {
    let Draft { filter, search, per, jq, replaces } = draft?.0;
    let mut definition = Definition { search: search.parse()?, ..Definition::jq(filter, per, &jq) };
    tokio::task::block_in_place(|| Registry::check(&name, &definition))?;
    let mut registry = Registry::read(&*console.store).await?;
    let latest = match registry.history(&name) {
        Err(RegistryError::Unknown(_)) => None,
        history => Some(history?.latest().clone()),
    };
    let conflict = |cause: String| Err(ApiError::new(StatusCode::CONFLICT, cause));
    match (replaces, latest.as_ref().map(|it| it.id.number)) {
        (None, Some(_)) => {
            return conflict(format!(
                "the substream {name} exists; pick another name, or open that one"
            ));
        }
        (Some(_), None) => {
            return conflict(format!(
                "{name} has been removed since you opened it, so nothing was saved"
            ));
        }
        (Some(edited), Some(live)) if edited != live => {
            return conflict(format!(
                "you edited version {edited}, and version {live} has been saved since, so yours was not"
            ));
        }
        _ => {}
    }
    // The editor does not show the limits, so it must keep them.
    definition.limits = latest.map_or(definition.limits, |it| it.definition.limits);
    let version = registry.add(&*console.store, &name, definition.clone()).await?;
    // Two saves at once both get the next number, and one of them wins.
    registry.refresh(&*console.store).await?;
    if registry.history(&name)?.latest().definition != definition {
        return conflict(format!(
            "someone has saved {name} at the same moment, and theirs is live"
        ));
    }
    Ok(Json(json!({ "version": version })))
}

pub(super) async fn remove(State(console): Shared, Name(name): Name) -> ApiResult<StatusCode> {
    Registry::check_name(&name)?;
    console.catalog.check_unread(&name).await?;
    Registry::read(&*console.store).await?.remove(&*console.store, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

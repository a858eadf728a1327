//! The routes of graphs, alerts, sinks and health.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use epochring_monitoring::alert::{Alert, Condition};
use epochring_monitoring::graph::{Chart, Graph, split_paths};
use epochring_monitoring::sink::Sink;
use epochring_monitoring::{Added, Kind, Listed};
use epochring_protocol::time;
use epochring_runtime::clock;
use epochring_service::access::Role;
use epochring_service::http::{Authenticated, Routes};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use crate::error::{ApiError, ApiResult, JsonResult};
use crate::params::{Body, Name, Params};
use crate::{Console, Shared};

const USUAL_RANGE_SECONDS: u64 = 300;

pub(crate) fn routes() -> Routes<Arc<Console>> {
    Routes::default()
        .get("/v1/graphs", Role::Read, list::<Graph>)
        .get("/v1/graphs/{name}", Role::Read, chart)
        .put("/v1/graphs/{name}", Role::Develop, add_graph)
        .delete("/v1/graphs/{name}", Role::Develop, remove_graph)
        .get("/v1/alerts", Role::Read, list::<Alert>)
        .get("/v1/alerts/{name}", Role::Read, show_alert)
        .put("/v1/alerts/{name}", Role::Develop, add_alert)
        .delete("/v1/alerts/{name}", Role::Develop, remove_alert)
        .get("/v1/sinks", Role::Read, list::<Sink>)
        .get("/v1/health", Role::Read, async |State(console): Shared| {
            Json(console.monitor.health())
        })
}

async fn list<T: Kind>(State(console): Shared) -> JsonResult<Vec<Listed<T>>> {
    Ok(Json(console.catalog.list().await?))
}

async fn chart(State(console): Shared, Name(name): Name, mut params: Params) -> JsonResult<Chart> {
    let (from, until) = (params.take("from", time::parse)?, params.take("until", time::parse)?);
    let every = params.take("every", time::parse_length)?;
    params.finish()?;
    let (until, _slot) = (until.unwrap_or_else(clock::second), console.reads.acquire()?);
    let from = from.unwrap_or(until.saturating_sub(USUAL_RANGE_SECONDS));
    Ok(Json(console.catalog.chart(&name, from..until, every).await?))
}

async fn add_graph(
    State(console): Shared,
    Name(name): Name,
    mut params: Params,
    graph: Body<Graph>,
) -> JsonResult<Value> {
    let from = params.take("from", time::parse_start)?;
    let again = params.take("again", str::parse::<bool>)?.unwrap_or(false);
    params.finish()?;
    let Json(mut graph) = graph?;
    graph.by = graph.by.iter().flat_map(|list| split_paths(list)).collect();
    Ok(wake_runner(&console, console.catalog.add_graph(&name, graph, from, again).await?))
}

async fn remove_graph(State(console): Shared, Name(name): Name) -> ApiResult<StatusCode> {
    console.catalog.remove_graph(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewAlert {
    graph: String,
    condition: Condition,
    hold_seconds: Option<u64>,
    every_seconds: Option<u64>,
    strict: Option<bool>,
    /// If the field is left out, the webhook is kept. Null removes it.
    #[serde(default, deserialize_with = "present")]
    webhook: Option<Option<String>>,
}

fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(field).map(Some)
}

async fn show_alert(State(console): Shared, Name(name): Name) -> JsonResult<Listed<Alert>> {
    Ok(Json(console.catalog.show(&name).await?))
}

async fn add_alert(
    State(console): Shared,
    Name(name): Name,
    caller: Authenticated,
    alert: Body<NewAlert>,
) -> JsonResult<Value> {
    let NewAlert { graph, condition, hold_seconds, every_seconds, strict, webhook } = alert?.0;
    let (drops_webhook, webhook) = (webhook == Some(None), webhook.flatten());
    if webhook.is_some() {
        let allowed = caller.require(Role::Admin, "a webhook");
        allowed.map_err(|denied| ApiError::new(StatusCode::FORBIDDEN, denied))?;
    }
    let usual = Alert::new(graph, condition, hold_seconds, every_seconds);
    let alert = Alert { webhook, is_strict: strict.unwrap_or(usual.is_strict), ..usual };
    Ok(wake_runner(&console, console.catalog.add_alert(&name, alert, drops_webhook).await?))
}

async fn remove_alert(State(console): Shared, Name(name): Name) -> ApiResult<StatusCode> {
    console.catalog.remove_alert(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn wake_runner(console: &Console, added: Added) -> Json<Value> {
    console.runner.wake();
    Json(json!({ "added": added }))
}

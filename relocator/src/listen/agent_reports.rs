//! Keeps the flow report that each agent last sent. Agents report here because they may have no
//! access to the cluster.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use epochring_protocol::status::{AGENTS_PATH, AgentReport};
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_service::access::Role;
use epochring_service::http::Routes;

const AGENTS_MAX: usize = 20_000;
const REPORT_BYTES_MAX: usize = 1024;
const REPORT_AGE_MAX: Duration = Duration::from_secs(10);

type Reports = State<Arc<Mutex<HashMap<u64, (Instant, AgentReport)>>>>;

pub(crate) fn routes() -> Routes {
    Routes::default()
        .get(AGENTS_PATH, Role::Read, list)
        .post(AGENTS_PATH, Role::Send, receive)
        .body_limit(REPORT_BYTES_MAX)
        .with_state(Arc::default())
}

async fn receive(State(reports): Reports, Json(report): Json<AgentReport>) -> StatusCode {
    let mut reports = lock(&reports);
    if reports.len() >= AGENTS_MAX && !reports.contains_key(&report.run) {
        reports.retain(|_, (at, _)| at.elapsed() < REPORT_AGE_MAX);
        if reports.len() >= AGENTS_MAX {
            return StatusCode::TOO_MANY_REQUESTS;
        }
    }
    reports.insert(report.run, (Instant::now(), report));
    StatusCode::NO_CONTENT
}

async fn list(State(reports): Reports) -> Json<Vec<AgentReport>> {
    let mut reports = lock(&reports);
    reports.retain(|_, (at, _)| at.elapsed() < REPORT_AGE_MAX);
    Json(reports.values().map(|(_, report)| report.clone()).collect())
}

//! What agents tell a relocator of their flow, since they need not know the cluster.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use epochring_protocol::status::{AGENTS_PATH, AgentReport};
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
        .post(AGENTS_PATH, Role::Send, take)
        .body_limit(REPORT_BYTES_MAX)
        .with_state(Arc::default())
}

async fn take(State(reports): Reports, Json(report): Json<AgentReport>) -> StatusCode {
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

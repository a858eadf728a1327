//! The web page: its files, which are in the binary, and the routes that only it calls.

mod cluster;
mod program;
mod rows;
mod search;
mod substreams;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::{Extension, Json};
use epochring_monitoring::cluster::ClusterClient;
use epochring_service::access::{Need, Role};
use epochring_service::http::{Authenticated, Routes};
use epochring_substreams::{Launch, Pool, Priority};
use serde_json::{Value, json};

use crate::Console;

/// Nothing runs or loads but the page's own files, and no other site can frame it.
const POLICY: &str = "default-src 'self'; object-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../../web/", $path)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "app/api.js",
    "app/chart.js",
    "app/definitions.js",
    "app/dom.js",
    "app/download.js",
    "app/format.js",
    "app/json.js",
    "app/main.js",
    "app/pages/alert-form.js",
    "app/pages/alerts.js",
    "app/pages/consumers.js",
    "app/pages/editor.js",
    "app/pages/events/context.js",
    "app/pages/events/export.js",
    "app/pages/events/feed.js",
    "app/pages/events/fields.js",
    "app/pages/events/form.js",
    "app/pages/events/histogram.js",
    "app/pages/events/page.js",
    "app/pages/events/view.js",
    "app/pages/graph-form.js",
    "app/pages/graph.js",
    "app/pages/graphs.js",
    "app/pages/overview.js",
    "app/pages/problems.js",
    "app/pages/ring.js",
    "app/pages/sign-in.js",
    "app/pages/sql-chart.js",
    "app/pages/sql.js",
    "app/pages/store.js",
    "app/pages/substreams.js",
    "app/pages/workbench.js",
    "app/parts.js",
    "app/range.js",
    "app/route.js",
    "app/rows.js",
    "app/session.js",
    "app/time.js",
    "icon.svg",
    "index.html",
    "style.css",
    "vendor/uplot/LICENSE",
    "vendor/uplot/uPlot.iife.min.js",
    "vendor/uplot/uPlot.min.css",
];

pub(crate) struct Page {
    cluster: String,
    cluster_client: ClusterClient,
    /// The editor has its own workers, so that a draft program cannot delay other work.
    workers: Pool,
    shares: Mutex<Option<cluster::Shares>>,
}

impl Page {
    pub fn new(cluster: String, program: PathBuf) -> Self {
        let launch = Launch { program, commands: None, priority: Priority::Isolated };
        let workers = Pool::new(move || launch.clone());
        let (cluster_client, shares) = Default::default();
        Self { cluster, cluster_client, workers, shares }
    }
}

/// The files need no token: they hold no data, and the page that they make asks for the token.
pub(crate) fn routes() -> Routes<Arc<Console>> {
    let routes = Routes::default()
        .get("/page/caller", Role::Read, caller)
        .get("/page/cluster", Role::Read, cluster::show)
        .post("/page/search", Role::Read, search::run)
        .put("/page/substreams/{name}", Role::Develop, substreams::add)
        .delete("/page/substreams/{name}", Role::Develop, substreams::remove);
    FILES.iter().fold(routes, |routes, &(path, text)| {
        let (route, media_type) = match path.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("js") => (format!("/page/{path}"), "text/javascript; charset=utf-8"),
            Some("css") => (format!("/page/{path}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/page/{path}"), "image/svg+xml"),
            _ => (format!("/page/{path}"), "text/plain; charset=utf-8"),
        };
        let headers = [(CONTENT_TYPE, media_type), (CONTENT_SECURITY_POLICY, POLICY)];
        routes.get(&route, Need::Nothing, async move || (headers, text))
    })
}

/// Who the page is shown to, so that it offers only what they may do.
async fn caller(Extension(caller): Authenticated) -> Json<Value> {
    let may_develop = caller.require(Role::Develop, "this").is_ok();
    Json(json!({ "name": caller.name, "roles": caller.roles, "may_develop": may_develop }))
}

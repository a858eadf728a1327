//! The web page: its files, which are in the binary, and the routes that only it calls.

mod backwards;
mod cluster;
mod search;
mod substreams;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post, put};
use epochring_substreams::{Launch, Pool, Priority};

use crate::Console;
use crate::survey::Survey;

macro_rules! files {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../../web/", $path)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "app/api.js",
    "app/chart.js",
    "app/definitions.js",
    "app/dom.js",
    "app/format.js",
    "app/main.js",
    "app/pages/alert-form.js",
    "app/pages/alerts.js",
    "app/pages/consumers.js",
    "app/pages/editor.js",
    "app/pages/events.js",
    "app/pages/graph-form.js",
    "app/pages/graph.js",
    "app/pages/graphs.js",
    "app/pages/overview.js",
    "app/pages/ring.js",
    "app/pages/sql-chart.js",
    "app/pages/sql.js",
    "app/pages/store.js",
    "app/pages/substreams.js",
    "app/parts.js",
    "app/range.js",
    "app/route.js",
    "app/rows.js",
    "icon.svg",
    "index.html",
    "style.css",
    "vendor/uplot/LICENSE",
    "vendor/uplot/uPlot.iife.min.js",
    "vendor/uplot/uPlot.min.css",
];

pub(crate) struct Page {
    cluster: String,
    survey: Survey,
    /// For programs that are being typed, which must not hold up any other.
    workers: Pool,
    shares: Mutex<Option<cluster::Shares>>,
}

impl Page {
    pub fn new(cluster: String, program: PathBuf) -> Self {
        let launch = Launch { program, commands: None, priority: Priority::Apart };
        let workers = Pool::new(move || launch.clone());
        Self { cluster, survey: Survey::default(), workers, shares: Mutex::default() }
    }
}

pub(crate) fn routes() -> Router<Arc<Console>> {
    let routes = Router::new()
        .route("/page/cluster", get(cluster::show))
        .route("/page/search", post(search::run))
        .route("/page/substreams/{name}", put(substreams::add).delete(substreams::remove));
    FILES.iter().fold(routes, |routes, &(path, text)| {
        let (route, media_type) = match path.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("js") => (format!("/page/{path}"), "text/javascript; charset=utf-8"),
            Some("css") => (format!("/page/{path}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/page/{path}"), "image/svg+xml"),
            _ => (format!("/page/{path}"), "text/plain; charset=utf-8"),
        };
        routes.route(&route, get(async move || ([(CONTENT_TYPE, media_type)], text)))
    })
}

//! Mocks for what alerts and sinks send to.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::serve::ListenerExt;
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

use super::eventually;

/// An address that refuses connections until something listens, and that the socket keeps from others.
pub fn free_address() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

/// Serves in the background, with none of a daemon's guards.
pub(super) fn serve(listener: TcpListener, routes: Router, stop: &CancellationToken) {
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    let server =
        axum::serve(listener, routes).with_graceful_shutdown(stop.clone().cancelled_owned());
    tokio::spawn(server.into_future());
}

/// Answers every request by a function of its path, its headers and its body. With a 429 it asks
/// for a pause of an hour.
pub struct Server {
    pub url: String,
    _stops: DropGuard,
}

impl Server {
    pub async fn start(
        answer: impl Fn(&str, &HeaderMap, &str) -> (u16, String) + Send + Sync + 'static,
    ) -> Self {
        let (listener, answer) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(answer));
        let (url, stop) =
            (format!("http://{}", listener.local_addr().unwrap()), CancellationToken::new());
        let routes = Router::new().fallback(move |uri: Uri, headers: HeaderMap, body: String| {
            let (status, reply) = answer(uri.path(), &headers, &body);
            let pause = (status == 429).then_some([("retry-after", "3600")]);
            std::future::ready((StatusCode::from_u16(status).unwrap(), pause, reply))
        });
        serve(listener, routes, &stop);
        Self { url, _stops: stop.drop_guard() }
    }
}

/// Takes Carbon's plaintext lines, and keeps the last value of each path and time.
pub struct Carbon {
    points: Arc<Mutex<BTreeMap<(String, u64), f64>>>,
    _listens: AbortOnDropHandle<()>,
}

impl Carbon {
    pub async fn start(address: SocketAddr) -> Self {
        let listener =
            eventually("its port is free", async || TcpListener::bind(address).await.ok()).await;
        let points = Arc::new(Mutex::new(BTreeMap::new()));
        let kept = points.clone();
        let listening = tokio::spawn(async move {
            loop {
                let (mut stream, mut text) = (listener.accept().await.unwrap().0, String::new());
                stream.read_to_string(&mut text).await.unwrap();
                for line in text.lines() {
                    let [path, value, time] = Vec::from_iter(line.split(' '))[..] else {
                        panic!("{line}")
                    };
                    kept.lock()
                        .unwrap()
                        .insert((path.into(), time.parse().unwrap()), value.parse().unwrap());
                }
            }
        });
        Self { points, _listens: AbortOnDropHandle::new(listening) }
    }

    /// Waits until the values of all its points come to this.
    pub async fn points(&self, sum: f64) -> BTreeMap<(String, u64), f64> {
        let points = async || Some(self.points.lock().unwrap().clone());
        eventually("Carbon has them", async || {
            points().await.filter(|it| it.values().sum::<f64>() == sum)
        })
        .await
    }
}

/// The bulk API with the errors that OpenSearch gives. Its one index maps `n` and `code` as numbers,
/// and its pipeline fails what is `bad`.
#[derive(Default)]
pub struct Elasticsearch {
    /// By index and id.
    pub documents: BTreeMap<(String, String), Value>,
    /// How often a document has replaced one of its id.
    pub overwrites: usize,
    /// Each third item of a request is refused as if a queue were full, until this runs out.
    pub overloads_left: usize,
    pub request_bytes_max: usize,
    pub authorization: Option<String>,
    /// The type and the reason of an error of the index, which every item gets.
    pub fault: Option<(&'static str, &'static str)>,
}

impl Elasticsearch {
    pub fn answer(&mut self, path: &str, headers: &HeaderMap, body: &str) -> (u16, String) {
        let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        let refusal = match () {
            () if header("authorization") != self.authorization.as_deref() => Some(401),
            () if path != "/_bulk" => Some(405),
            () if header("content-type") != Some("application/x-ndjson") => Some(406),
            () if body.len() > self.request_bytes_max => Some(413),
            () => (!body.ends_with('\n')).then_some(400),
        };
        if let Some(status) = refusal {
            return (status, json!({"error": {"type": "refused"}, "status": status}).to_string());
        }
        let lines = Vec::from_iter(body.lines().map(|line| line.parse::<Value>().unwrap()));
        let items = lines
            .chunks(2)
            .enumerate()
            .map(|(place, pair)| self.index(place, &pair[0]["index"], &pair[1]));
        let items = Vec::from_iter(items);
        let errors = items.iter().any(|item| item["index"].get("error").is_some());
        (200, json!({"took": 1, "errors": errors, "items": items}).to_string())
    }

    fn index(&mut self, place: usize, action: &Value, document: &Value) -> Value {
        let [index, id] = ["_index", "_id"].map(|field| action[field].as_str().unwrap().to_owned());
        let mut item = json!({"_index": index, "_id": id, "status": 201});
        let unfit =
            ["n", "code"].iter().find_map(|name| document.get(name).filter(|it| !it.is_number()));
        let failure = if let Some((kind, reason)) = self.fault {
            Some((400, kind, reason.into()))
        } else if document["bad"] == true {
            Some((500, "fail_processor_exception", "it is bad".into()))
        } else if id.len() > 512 || unfit.or(document.get("_id")).is_some() {
            Some((
                400,
                "document_parsing_exception",
                format!("Preview of field's value: {unfit:?}"),
            ))
        } else if place % 3 == 2 && self.overloads_left > 0 {
            self.overloads_left -= 1;
            Some((429, "es_rejected_execution_exception", String::new()))
        } else {
            None
        };
        if let Some((status, kind, reason)) = failure {
            (item["status"], item["error"]) =
                (status.into(), json!({"type": kind, "reason": reason}));
        } else if self.documents.insert((index, id), document.clone()).is_some() {
            (item["status"], self.overwrites) = (200.into(), self.overwrites + 1);
        }
        json!({ "index": item })
    }
}

//! The HTTP side of a mock, which can fail as a store under strain does.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, Query};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Throttled,
    Broken,
    /// A write is carried out, and answered with an error.
    StoredButFailed,
    /// It is carried out, and the connection breaks in the place of the answer.
    StoredButCut,
    /// It is carried out, and never answered.
    StoredButSilent,
    /// It waits for [`Front::release`], and is then carried out even if its sender is gone.
    Held,
}

pub struct Request {
    pub method: Method,
    /// With its escapes.
    pub path: String,
    pub query: BTreeMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn param(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }
}

pub trait Mock: Send + 'static {
    fn answer(&mut self, request: &Request) -> Response;
    /// What it says when it is throttling, or else when it is broken.
    fn failure(is_throttling: bool) -> Response;
}

type Plan = Box<dyn FnMut(&Request) -> Option<Fault> + Send>;

#[derive(Default)]
struct Log {
    plan: Option<Plan>,
    faults: BTreeMap<Fault, u64>,
    held: Vec<Box<dyn FnOnce() + Send>>,
}

pub struct Front {
    pub url: String,
    log: Arc<Mutex<Log>>,
    _stops: DropGuard,
}

impl Front {
    pub async fn start<T: Mock>(mock: Arc<Mutex<T>>) -> Self {
        let (listener, log) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::default());
        let (url, stop) =
            (format!("http://{}", listener.local_addr().unwrap()), CancellationToken::new());
        let shared = (mock, Arc::clone(&log));
        let serve = move |method, uri: Uri, Query(query), headers, body| {
            let request = Request { method, path: uri.path().into(), query, headers, body };
            let (reply, answered) = oneshot::channel();
            answer(&shared.0, &shared.1, request, reply);
            async move {
                match answered.await {
                    Ok(answer) => answer,
                    Err(_) => std::future::pending().await,
                }
            }
        };
        let routes = Router::new().fallback(serve).layer(DefaultBodyLimit::disable());
        crate::support::receivers::serve(listener, routes, &stop);
        Self { url, log, _stops: stop.drop_guard() }
    }

    /// Decides the fate of each request from now on.
    pub fn fail(&self, plan: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        self.log.lock().unwrap().plan = Some(Box::new(plan));
    }

    /// Ends all faults, and carries out what was held.
    pub fn release(&self) {
        let log = &mut *self.log.lock().unwrap();
        log.plan = None;
        log.held.drain(..).for_each(|carry_out| carry_out());
    }

    /// How often each fault has struck.
    pub fn faults(&self) -> BTreeMap<Fault, u64> {
        self.log.lock().unwrap().faults.clone()
    }
}

fn answer<T: Mock>(
    mock: &Arc<Mutex<T>>,
    log: &Mutex<Log>,
    request: Request,
    reply: oneshot::Sender<Response>,
) {
    let (log, mock) = (&mut *log.lock().unwrap(), mock.clone());
    let fault = log.plan.as_mut().and_then(|plan| plan(&request));
    let carry_out = move || mock.lock().unwrap().answer(&request);
    let Some(fault) = fault else { return drop(reply.send(carry_out())) };
    *log.faults.entry(fault).or_default() += 1;
    match fault {
        Fault::Held => return log.held.push(Box::new(move || drop(reply.send(carry_out())))),
        Fault::Throttled | Fault::Broken => {}
        _ => drop(carry_out()),
    }
    drop(reply.send(match fault {
        Fault::StoredButSilent => return,
        Fault::StoredButCut => {
            let cut = futures_util::stream::iter([Err::<Bytes, _>(std::io::Error::other("cut"))]);
            (StatusCode::INTERNAL_SERVER_ERROR, Body::from_stream(cut)).into_response()
        }
        _ => T::failure(fault == Fault::Throttled),
    }));
}

//! Checks a request's origin, token and protocol version before it reaches its handler, and ends
//! the request or the stream of its answer once its token is removed or loses a role.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{ConnectInfo, MatchedPath, Request, State};
use axum::http::header::{ALLOW, AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use epochring_protocol::version;
use epochring_runtime::clock;
use epochring_runtime::log::Sampler;
use hyper::body::Frame;
use serde_json::json;

use super::routes::ANY_METHOD;
use super::{Routes, body, browser};
use crate::access::{Caller, Denied, Digest, Need, Role};
use crate::gate::Gate;

const ROUTES_PATH: &str = "/v1/routes";
const TOKEN_CHECK_PERIOD: Duration = Duration::from_millis(250);

/// The caller, for a handler in which what it needs depends on what it asks.
pub type Authenticated = Extension<Arc<Caller>>;

struct Guard {
    gate: Gate,
    /// Whether the port can be reached only from this machine.
    is_on_loopback: bool,
    needs: HashMap<String, Vec<(&'static str, Need)>>,
    passes_the_rest: bool,
    bodies: body::Total,
    warnings: Sampler,
}

/// The routes behind their guard, with one more that lists them.
pub(super) fn guarded(routes: Routes, gate: Gate, is_on_loopback: bool) -> Router {
    let listed = Arc::new(std::sync::OnceLock::new());
    let served = listed.clone();
    let list = async move || Json(json!(served.get()));
    let Routes { router, table } = routes.get(ROUTES_PATH, Role::Read, list);
    let (mut needs, mut passes_the_rest) = (HashMap::<_, Vec<_>>::new(), false);
    for route in listed.get_or_init(|| table) {
        match route.method == ANY_METHOD {
            true => passes_the_rest = true,
            false => needs.entry(route.path.clone()).or_default().push((route.method, route.needs)),
        }
    }
    let (bodies, warnings) = Default::default();
    let guard = Guard { gate, is_on_loopback, needs, passes_the_rest, bodies, warnings };
    router.layer(from_fn_with_state(Arc::new(guard), pass))
}

async fn pass(State(guard): State<Arc<Guard>>, mut request: Request, next: Next) -> Response {
    let version = version::of(request.uri().path());
    let mut response = match guard.authorize(&request) {
        Ok(caller) => {
            let (gate, flags) = (&guard.gate, guard.gate.flags());
            // Only the tokens of a file can change.
            let token = flags.tokens_file.as_ref().and_then(|_| token_of(request.headers()));
            caller.clone().map(|caller| request.extensions_mut().insert(caller));
            let handler = body::bounded(request, flags.client_timeout, &guard.bodies, next);
            match token.zip(caller) {
                Some((token, caller)) => while_valid(gate.clone(), token, caller, handler).await,
                None => handler.await,
            }
        }
        Err(refusal) => {
            let (head, mut unread) = request.into_parts();
            body::discard(&head.headers, &mut unread).await;
            *refusal
        }
    };
    if let Some(version) = version {
        response.headers_mut().insert(version::HEADER, version.into());
    }
    browser::make_inert(response.headers_mut());
    response
}

impl Guard {
    /// There is no caller where none is needed.
    fn authorize(&self, request: &Request) -> Result<Option<Arc<Caller>>, Box<Response>> {
        let (path, headers) = (request.uri().path(), request.headers());
        let method =
            if request.method() == Method::HEAD { "GET" } else { request.method().as_str() };
        let matched = request.extensions().get::<MatchedPath>();
        let methods = matched.and_then(|matched| self.needs.get(matched.as_str()));
        let need = methods.and_then(|all| all.iter().find(|it| it.0 == method)).map(|it| it.1);

        let forbidden = |cause| Box::new(refusal(StatusCode::FORBIDDEN, cause));
        if self.is_on_loopback && !self.gate.has_tokens() {
            browser::check_host(headers, &self.gate.flags().allow_host).map_err(forbidden)?;
        }
        if need == Some(Need::Nothing) {
            return Ok(None);
        }
        browser::check_origin(headers, &self.gate.flags().allow_host).map_err(forbidden)?;

        // The token is checked before the path, so that an unknown caller learns nothing about
        // routes.
        let caller = self.gate.identify(token_of(headers).as_ref()).and_then(|caller| {
            let met = caller.require(need.unwrap_or(Need::Token), format_args!("{method} {path}"));
            met.map(|()| caller)
        });
        let caller = caller.inspect_err(|denied| self.note(request, denied));
        let caller = caller.map_err(|denied| Box::new(denied.into_response()))?;
        // As plain text with this status, every release shows the cause and tries again later.
        let unavailable = |cause| (StatusCode::SERVICE_UNAVAILABLE, cause).into_response();
        version::check(path, headers).map_err(|cause| Box::new(unavailable(cause)))?;
        match (methods, need) {
            (Some(_), Some(_)) => Ok(Some(caller)),
            (None, _) if matched.is_none() && self.passes_the_rest => Ok(Some(caller)),
            (Some(methods), None) => {
                let allowed = Vec::from_iter(methods.iter().map(|it| it.0)).join(", ");
                let cause = format!("this route takes {allowed}");
                let refusal = refusal(StatusCode::METHOD_NOT_ALLOWED, cause);
                Err(Box::new(([(ALLOW, allowed)], refusal).into_response()))
            }
            (None, _) => {
                let cause = format!("no such route; {ROUTES_PATH} lists them");
                Err(Box::new(refusal(StatusCode::NOT_FOUND, cause)))
            }
        }
    }

    fn note(&self, request: &Request, denied: &Denied) {
        // A browser has none until it has signed in.
        if !matches!(denied, Denied::NoToken)
            && let Some(ConnectInfo::<SocketAddr>(peer)) = request.extensions().get()
            && self.warnings.is_due()
        {
            tracing::warn!("refused a request from {}: {denied}", peer.ip());
        }
    }
}

/// A bearer's token, or the password of a client that knows only user and password.
fn token_of(headers: &HeaderMap) -> Option<Digest> {
    let (scheme, shown) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let pair = BASE64_STANDARD.decode(shown.trim()).ok()?;
        return pair.splitn(2, |&byte| byte == b':').nth(1).map(Digest::of);
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| Digest::of(shown.trim().as_bytes()))
}

/// An error in the form that all routes but Riak's have.
pub fn refusal(status: StatusCode, cause: impl Display) -> Response {
    (status, Json(refusal_body(status, cause))).into_response()
}

/// What a [`refusal`] says, for a caller that adds to it or has begun its answer.
pub fn refusal_body(status: StatusCode, cause: impl Display) -> serde_json::Value {
    json!({"error": cause.to_string(), "status": status.as_u16()})
}

impl IntoResponse for Denied {
    fn into_response(self) -> Response {
        match self {
            Self::Role(_) => refusal(StatusCode::FORBIDDEN, self),
            // Never `Basic`: a browser would ask for the token, and then show it for any page.
            _ => ([(WWW_AUTHENTICATE, "Bearer")], refusal(StatusCode::UNAUTHORIZED, self))
                .into_response(),
        }
    }
}

/// The handler's answer, for as long as the token has the roles that `caller` has.
async fn while_valid(
    gate: Gate,
    token: Digest,
    caller: Arc<Caller>,
    handler: impl Future<Output = Response>,
) -> Response {
    let mut revoked = Box::pin(async move {
        let has_all = |now: Arc<Caller>| caller.roles.iter().all(|role| now.roles.contains(role));
        while gate.identify(Some(&token)).is_ok_and(has_all) {
            clock::sleep(TOKEN_CHECK_PERIOD).await;
        }
    });
    let response = tokio::select! {
        response = handler => response,
        () = &mut revoked => return Denied::WrongToken.into_response(),
    };
    match response.body().size_hint().exact() {
        Some(_) => response,
        None => response.map(|body| Body::new(Revocable { body, revoked: Some(revoked) })),
    }
}

struct Revocable {
    body: Body,
    revoked: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl HttpBody for Revocable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.revoked.take_if(|revoked| revoked.as_mut().poll(context).is_ready());
        match self.revoked {
            Some(_) => Pin::new(&mut self.body).poll_frame(context),
            // An error breaks the connection, so that the client cannot take the answer for whole.
            None => Poll::Ready(Some(Err(axum::Error::new("its token was removed")))),
        }
    }
}

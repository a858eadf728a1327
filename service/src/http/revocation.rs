//! Ends a request, and the stream of its answer, once its token is removed or loses a role.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::response::{IntoResponse, Response};
use epochring_runtime::clock;
use hyper::body::Frame;

use crate::access::{Caller, Denied, Digest};
use crate::gate::Gate;

const CHECK_PERIOD: Duration = Duration::from_millis(250);

/// The handler's answer, for as long as the token has the roles that `caller` has.
pub(super) async fn while_valid(
    (gate, token, caller): (Gate, Digest, Arc<Caller>),
    handler: impl Future<Output = Response>,
) -> Response {
    let mut revoked = Box::pin(async move {
        let has_all = |now: Arc<Caller>| caller.roles.iter().all(|role| now.roles.contains(role));
        while gate.identify(Some(&token)).is_ok_and(has_all) {
            clock::sleep(CHECK_PERIOD).await;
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

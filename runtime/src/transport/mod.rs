//! Requests to other processes.
//!
//! A [`Transport`] only carries a request and its answer. The real one is the HTTP client in
//! `protocol`, and a test's may call the other side directly. Timeouts are applied here, so they
//! are the same for both.

mod link;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
pub use http::{HeaderMap, StatusCode};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;

pub use self::link::Link;
use crate::clock::timeout;

/// At most this much is allocated up front for the size that a server announces.
const RESERVED_BYTES_MAX: u64 = 16 << 20;

/// Ends an answer that keeps dripping.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(1800);

/// An answer whose body is still to be read.
pub type Response = http::Response<UnsyncBoxBody<Bytes, NoAnswer>>;

/// Carries requests to other processes.
pub trait Transport: Send + Sync {
    /// Returns once the head of the answer has come, however long that takes.
    fn send(&self, request: http::Request<Body>) -> BoxFuture<'_, Result<Response, NoAnswer>>;
}

/// A request that is being put together. A bad URL or header is reported when it is sent.
#[derive(Debug)]
#[must_use]
pub struct Request {
    head: http::request::Builder,
    body: Body,
}

impl Request {
    pub fn get(url: String) -> Self {
        Self { head: http::Request::get(url), body: Body::default() }
    }

    pub fn post(url: String, body: impl Into<Body>) -> Self {
        Self { head: http::Request::post(url), body: body.into() }
    }

    pub fn header(self, name: &str, value: impl ToString) -> Self {
        Self { head: self.head.header(name, value.to_string()), ..self }
    }

    /// Sends it with no timeout, for an answer that is streamed.
    pub async fn start(self, transport: &dyn Transport) -> Result<Response, NoAnswer> {
        let malformed = |error: http::Error| NoAnswer { cause: error.to_string(), was_sent: false };
        transport.send(self.head.body(self.body).map_err(malformed)?).await
    }

    /// Sends it and reads the whole answer, all within `time`.
    pub async fn send(self, transport: &dyn Transport, time: Duration) -> Result<Answer, NoAnswer> {
        let exchange = async { Answer::read(self.start(transport).await?, time, usize::MAX).await };
        timeout(time, exchange).await.map_err(|_| NoAnswer::timed_out())?
    }

    /// As [`send`](Self::send), for a request or an answer that may take long over a slow link. The
    /// server may be silent for `silence` once it has the request, and for as long within its answer.
    pub async fn send_over(
        self,
        transport: &dyn Transport,
        link: &Link,
        silence: Duration,
    ) -> Result<Answer, NoAnswer> {
        let sent = link.upload(self.body.bytes(), silence, self.start(transport)).await;
        Answer::read(sent.ok_or_else(NoAnswer::timed_out)??, silence, usize::MAX).await
    }
}

/// The bytes of a message, in pieces so that a large value need not be copied into it.
#[derive(Debug, Clone, Default)]
pub struct Body(pub VecDeque<Bytes>);

impl Body {
    fn bytes(&self) -> u64 {
        self.0.iter().map(|piece| piece.len() as u64).sum()
    }
}

impl<T: Into<Bytes>> From<T> for Body {
    fn from(bytes: T) -> Self {
        Self(VecDeque::from([bytes.into()]))
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.0.pop_front().map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes())
    }
}

/// A whole answer.
#[derive(Debug)]
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    /// Reads the body until it has `bytes_max` or more. The server may be silent for `silence`.
    pub async fn read(
        response: http::Response<impl http_body::Body<Data = Bytes, Error = NoAnswer>>,
        silence: Duration,
        bytes_max: usize,
    ) -> Result<Self, NoAnswer> {
        let (head, frames) = response.into_parts();
        let read = async {
            let stated = frames.size_hint().lower().min(RESERVED_BYTES_MAX);
            let (mut body, mut frames) = (Vec::with_capacity(stated as usize), pin!(frames));
            // Each piece is dropped at once, so that the connection reads the next into the same buffer.
            while body.len() < bytes_max
                && let Some(frame) = timeout(silence, frames.frame()).await.ok()?
            {
                match frame {
                    Ok(frame) => body.extend_from_slice(&frame.into_data().unwrap_or_default()),
                    Err(broken) => return Some(Err(broken)),
                }
            }
            Some(Ok(body.into()))
        };
        let body = timeout(ANSWER_TIME_MAX, read).await.ok().flatten();
        let body = body.ok_or_else(NoAnswer::timed_out)??;
        Ok(Self { status: head.status, headers: head.headers, body })
    }
}

/// Why no answer came.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct NoAnswer {
    /// The root cause, which does not name the URL.
    pub cause: String,
    /// Whether the server may have had the request.
    pub was_sent: bool,
}

impl NoAnswer {
    pub fn timed_out() -> Self {
        Self { cause: "timed out".into(), was_sent: true }
    }
}

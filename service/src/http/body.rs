//! Bounds the time that a request's body may take.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use hyper::body::{Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep_until, timeout};

use super::refusal;

/// A client that drips more slowly than this uses up its time.
const BYTES_PER_SECOND_MIN: f64 = 4096.0;

const DISCARD_WAIT: Duration = Duration::from_millis(500);

const TOO_SLOW: &str = "the body took too long to arrive";

/// Runs the handler, and answers 408 in its place if the body was too slow for it.
pub(super) async fn paced(request: Request, patience: Duration, handler: Next) -> Response {
    if request.body().is_end_stream() {
        return handler.run(request).await;
    }
    let was_slow = Arc::new(AtomicBool::new(false));
    let pace = |body| Paced { body, patience, due: None, timer: None, was_slow: was_slow.clone() };
    let response = handler.run(request.map(|body| Body::new(pace(body)))).await;
    if was_slow.load(Relaxed) { refusal(StatusCode::REQUEST_TIMEOUT, TOO_SLOW) } else { response }
}

/// Lets the sender of a refused request finish, unless it waits to be asked for its body. One that
/// is still writing would get a reset, and never see why it was refused.
pub async fn discard(headers: &HeaderMap, body: &mut Body) {
    if !headers.contains_key(header::EXPECT) {
        let mut next =
            async || std::future::poll_fn(|it| Pin::new(&mut *body).poll_frame(it)).await;
        _ = timeout(DISCARD_WAIT, async { while let Some(Ok(_)) = next().await {} }).await;
    }
}

struct Paced {
    body: Body,
    patience: Duration,
    /// Each byte moves it on, but never further than `patience` from now.
    due: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
    was_slow: Arc<AtomicBool>,
}

impl HttpBody for Paced {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let latest = Instant::now() + self.patience;
        let due = *self.due.get_or_insert(latest);
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            let bytes = frame.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len);
            let earned =
                Duration::from_secs_f64(bytes.sum::<usize>() as f64 / BYTES_PER_SECOND_MIN);
            self.due = Some(latest.min(due + earned));
            return Poll::Ready(frame);
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due)));
        timer.as_mut().reset(due);
        ready!(timer.as_mut().poll(context));
        self.was_slow.store(true, Relaxed);
        Poll::Ready(Some(Err(axum::Error::new(TOO_SLOW))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

//! Bounds the time that a request's body may take, and the memory that all bodies take together.

use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use epochring_runtime::clock::{Instant, Sleep, sleep_until, timeout};
use hyper::body::{Frame, SizeHint};

use super::refusal;

/// A client that drips more slowly than this uses up its time.
const BYTES_PER_SECOND_MIN: f64 = 4096.0;

const DISCARD_WAIT: Duration = Duration::from_millis(500);

/// The bodies that one port holds at once. A small one is never refused for the sake of others.
const TOTAL_BYTES_MAX: usize = 512 << 20;
const SMALL_BYTES_MAX: usize = 64 << 10;

/// The bytes of all bodies that are being received or handled.
pub(super) type Total = Arc<AtomicUsize>;

#[derive(Debug, Clone, Copy, thiserror::Error)]
enum Refusal {
    #[error("the body took too long to arrive")]
    TooSlow,
    #[error("this server holds as many large requests as it has memory for")]
    NoRoom,
}

/// One body's part of the total, which lasts until its handler has ended.
struct Share {
    total: Total,
    bytes: AtomicUsize,
    refusal: OnceLock<Refusal>,
}

impl Share {
    /// A body that is the only one is bounded by its route's limit alone.
    fn has_room_for(&self, more: usize) -> bool {
        let [own, total] = [&self.bytes, &*self.total].map(|it| it.fetch_add(more, Relaxed) + more);
        own <= SMALL_BYTES_MAX || total <= TOTAL_BYTES_MAX.max(own + TOTAL_BYTES_MAX / 8)
    }

    fn refuse(&self, refusal: Refusal) -> axum::Error {
        axum::Error::new(*self.refusal.get_or_init(|| refusal))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes.load(Relaxed), Relaxed);
    }
}

/// Runs the handler, and answers in its place if the body was too slow or found no room.
pub(super) async fn bounded(
    request: Request,
    client_timeout: Duration,
    total: &Total,
    handler: Next,
) -> Response {
    if request.body().is_end_stream() {
        return handler.run(request).await;
    }
    let share = Arc::new(Share { total: total.clone(), bytes: 0.into(), refusal: OnceLock::new() });
    let pace = |body| Paced { body, client_timeout, due: None, timer: None, share: share.clone() };
    let response = handler.run(request.map(|body| Body::new(pace(body)))).await;
    match share.refusal.get() {
        None => response,
        Some(cause @ Refusal::TooSlow) => refusal(StatusCode::REQUEST_TIMEOUT, cause),
        Some(cause @ Refusal::NoRoom) => {
            let refusal = refusal(StatusCode::SERVICE_UNAVAILABLE, cause);
            ([(header::RETRY_AFTER, "1")], refusal).into_response()
        }
    }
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
    client_timeout: Duration,
    /// The deadline. Each byte extends it, but never beyond the client timeout from now.
    due: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
    share: Arc<Share>,
}

impl HttpBody for Paced {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let latest = Instant::now() + self.client_timeout;
        let due = *self.due.get_or_insert(latest);
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            let bytes = frame.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len);
            let bytes = bytes.sum();
            if !self.share.has_room_for(bytes) {
                return Poll::Ready(Some(Err(self.share.refuse(Refusal::NoRoom))));
            }
            let earned = Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND_MIN);
            self.due = Some(latest.min(due + earned));
            return Poll::Ready(frame);
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due)));
        timer.as_mut().reset(due);
        ready!(timer.as_mut().poll(context));
        Poll::Ready(Some(Err(self.share.refuse(Refusal::TooSlow))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

//! Riak KV's protocol buffers API.
//!
//! A frame is a length of four bytes, a code, and a message. A connection's requests are answered
//! in order, each under the code after its own. A failure has code 0, and the connection stays.

mod code;
mod messages;
mod object;
mod props;
mod requests;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use epochring_protocol::placement::OWNERS;
use epochring_protocol::wire::BODY_BYTES_MAX;
use epochring_runtime::clock::{Instant, timeout, timeout_at};
use epochring_service::access::Digest;
use epochring_service::gate::Gate;
use epochring_service::listener::Listener;
use epochring_service::stream::Stream;
use prost::Message;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::RiakError;
use crate::api::Api;
use crate::error::{NodeError, Shortfall};

/// Clients keep pools of idle connections, and open another when one has closed.
const IDLE_MAX: Duration = Duration::from_secs(3600);

const SHUTDOWN_WAIT: Duration = Duration::from_secs(3);

/// Frames that are larger share a budget, so that many clients cannot fill the memory.
const SMALL_FRAME_BYTES_MAX: usize = 64 << 10;
const LARGE_FRAMES_BYTES_MAX: usize = 4 * BODY_BYTES_MAX;

/// Enough for a name and a token.
const ANONYMOUS_FRAME_BYTES_MAX: usize = 4 << 10;

/// Why a request gets no answer, or no more of it.
enum Fault {
    /// The client gets this message.
    Message(String),
    Broken(io::Error),
}

impl<T: Into<RiakError>> From<T> for Fault {
    /// In Riak's words, where clients may look for them.
    fn from(error: T) -> Self {
        Self::Message(match error.into() {
            RiakError::Bad(text) => text,
            RiakError::Unsupported(feature) => format!("epochring has no {feature}"),
            RiakError::AboveCopies => format!("{{n_val_violation,{OWNERS}}}"),
            RiakError::Unsatisfied(name, Shortfall { got, needed, .. }) => {
                format!("{{{}_val_unsatisfied,{needed},{got}}}", name.to_lowercase())
            }
            RiakError::Props(objections) => {
                format!("Invalid bucket properties: {}", serde_json::Value::from(objections))
            }
            RiakError::Damaged(name) => format!("every copy of {name} is damaged"),
            RiakError::Node(NodeError::Forbidden(cause)) => format!("Permission denied: {cause}"),
            RiakError::Node(error) => error.to_string(),
        })
    }
}

struct Connection {
    api: Arc<Api>,
    gate: Gate,
    stream: BufReader<Stream>,
    /// The token that the client has signed in with.
    token: Option<Digest>,
    /// The code of the current request.
    code: u8,
}

/// Serves until `stop`, and then lets requests in flight finish.
pub(crate) async fn serve(listener: Listener, api: Arc<Api>, stop: CancellationToken) {
    let mut connections = JoinSet::new();
    let budget = Arc::new(Semaphore::new(LARGE_FRAMES_BYTES_MAX));
    while let Some(stream) = stop.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        let (api, gate, stream) = (api.clone(), listener.gate().clone(), BufReader::new(stream));
        let connection = Connection { api, gate, stream, token: None, code: 0 };
        let (budget, stop) = (budget.clone(), stop.clone());
        connections.spawn(async move {
            if let Err(error) = connection.serve(&budget, &stop).await {
                tracing::debug!("a connection broke: {error}");
            }
        });
    }
    drop(listener);
    if timeout(SHUTDOWN_WAIT, connections.join_all()).await.is_err() {
        tracing::warn!("stopped with requests unanswered");
    }
}

impl Connection {
    async fn serve(mut self, budget: &Semaphore, stop: &CancellationToken) -> io::Result<()> {
        self.api.cluster.await_founding().await;
        let client_timeout = self.gate.flags().client_timeout;
        let handshake_timeout = self.stream.get_ref().handshake_timeout();
        let mut sign_in_by = Instant::now() + handshake_timeout;
        loop {
            let (begun_by, bytes_max) = match self.is_signed_in() {
                true => {
                    sign_in_by = Instant::now() + handshake_timeout;
                    (Instant::now() + IDLE_MAX, BODY_BYTES_MAX)
                }
                false if Instant::now() > sign_in_by => return Ok(()),
                false => (sign_in_by, ANONYMOUS_FRAME_BYTES_MAX),
            };
            match stop.run_until_cancelled(timeout_at(begun_by, self.stream.fill_buf())).await {
                Some(Ok(read)) if !read.as_ref().is_ok_and(|bytes| bytes.is_empty()) => _ = read?,
                _ => return Ok(()),
            }
            let bytes = timeout(client_timeout, self.stream.read_u32()).await?? as usize;
            if !(1..=bytes_max).contains(&bytes) {
                // Nothing after it can be trusted to be a frame.
                let cause = format!("a frame is 1 to {bytes_max} bytes, and not {bytes}");
                return self.fail(cause).await;
            }
            let charged = if bytes > SMALL_FRAME_BYTES_MAX { bytes as u32 } else { 0 };
            let _room = timeout(client_timeout, budget.acquire_many(charged)).await?;
            let mut frame = BytesMut::zeroed(bytes);
            timeout(client_timeout, self.stream.read_exact(&mut frame)).await??;
            self.code = frame[0];
            if self.code == code::START_TLS && self.lacks_tls() {
                self.send(code::START_TLS, &()).await?;
                // Bytes that came before the handshake are dropped with the buffer, so that they
                // are not taken as protected.
                self.stream = BufReader::new(self.stream.into_inner().secure(&self.gate).await?);
                continue;
            }
            match self.authorize_and_answer(frame.freeze().slice(1..)).await {
                Ok(()) => {}
                Err(Fault::Message(cause)) => self.fail(cause).await?,
                Err(Fault::Broken(error)) => return Err(error),
            }
        }
    }

    async fn reply(&mut self, message: &impl Message) -> Result<(), Fault> {
        self.send(self.code + 1, message).await.map_err(Fault::Broken)
    }

    async fn fail(&mut self, cause: String) -> io::Result<()> {
        self.send(code::FAILURE, &messages::Failure { message: cause.into(), code: 0 }).await
    }

    async fn send(&mut self, code: u8, message: &impl Message) -> io::Result<()> {
        let bytes = 1 + message.encoded_len();
        let mut frame = Vec::with_capacity(4 + bytes);
        frame.extend((bytes as u32).to_be_bytes());
        frame.push(code);
        message.encode(&mut frame)?;
        self.stream.write_all(&frame).await?;
        self.stream.flush().await
    }
}

fn decode<T: Message + Default>(message: Bytes) -> Result<T, Fault> {
    T::decode(message).map_err(|error| Fault::Message(format!("Message decoding error: {error}")))
}

/// A bucket's name or a key.
fn name<'a>(what: &str, bytes: &'a Bytes) -> Result<&'a str, Fault> {
    match str::from_utf8(bytes) {
        Ok("") => Err(Fault::Message(format!("{what} cannot be zero-length"))),
        Ok(name) => Ok(name),
        Err(_) => Err(Fault::Message(format!("{what} must be UTF-8"))),
    }
}

fn check_type(bucket_type: &Option<Bytes>) -> Result<(), Fault> {
    match bucket_type.as_ref().filter(|name| *name != "default") {
        Some(it) => Err(Fault::Message(format!("No bucket-type named '{}'", it.escape_ascii()))),
        None => Ok(()),
    }
}

fn bucket<'a>(bucket: &'a Bytes, bucket_type: &Option<Bytes>) -> Result<&'a str, Fault> {
    check_type(bucket_type)?;
    name("Bucket", bucket)
}

/// Runs `work` within the milliseconds that a request allows.
async fn within<T, E: Into<Fault>>(
    millis: Option<u32>,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, Fault> {
    let limit = millis.map_or(super::DEFAULT_TIMEOUT, |it| Duration::from_millis(it.into()));
    super::within(limit, work).await.ok_or(Fault::Message("timeout".into()))?.map_err(Into::into)
}

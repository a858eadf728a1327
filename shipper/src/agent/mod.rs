//! The agent runs beside an application, and takes its events to the relocators.
//!
//! ```text
//! datagrams --thread--> batches --+
//! files ------------------------> buffer on disk -> forwarder -> three relocators
//! ```
//!
//! `tailer` reads the files, `builder` makes batches, and `writer` saves them in the `buffer`.
//! `forward` sends each to a relocator from the `pool`, and deletes it once it is acknowledged.

mod batch_file;
mod buffer;
mod builder;
mod config;
mod forward;
mod last_line;
mod pool;
mod rotation;
mod tailed_file;
mod tailer;
mod writer;

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use anyhow::Context;
use epochring_intake::Messages;
use epochring_intake::batch::Label;
use epochring_protocol::events::IntakeClient;
use epochring_protocol::status::{AgentStatus, Books};
use epochring_runtime::log::Sampler;
use epochring_runtime::{clock, files, lock, task};
use epochring_service::access::Role;
use epochring_service::daemon::Running;
use epochring_service::http;
use epochring_service::listener::{Listener, bind_error};
use epochring_service::meter::Meter;
use epochring_service::metrics::{self, Metrics};
use epochring_service::rejections::RejectionGate;
use epochring_service::udp::Socket;
use tokio::task::{block_in_place, spawn_blocking};
use tokio_util::sync::CancellationToken;

use self::buffer::Buffer;
use self::builder::{BatchBuilder, BuiltBatch};
pub use self::config::AgentConfig;
use self::pool::Pool;

/// Each batch is a second of datagrams, or 4 MiB. This queue absorbs a slow disk.
const BATCHES_TO_WRITER_MAX: usize = 16;

/// At shutdown, how long the buffer gets to drain. The rest waits for the next run.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(4);

struct Agent {
    config: AgentConfig,
    status: Mutex<AgentStatus>,
    rejections: RejectionGate,
    buffer: Buffer,
    pool: Pool,
    meter: Meter,
    client: IntakeClient,
    failures: Sampler,
}

impl Agent {
    fn set_error(&self, error: Option<String>) {
        if let Some(error) = error.as_ref().filter(|_| self.failures.is_due()) {
            tracing::warn!("events wait in the buffer: {error}");
        }
        lock(&self.status).error = error;
    }
}

/// Runs an agent until `stop`, and then buffers what it holds.
pub fn run(config: AgentConfig, stop: CancellationToken) -> Running {
    Box::pin(serve(config, stop))
}

async fn serve(config: AgentConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let gate = config.admit()?;
    let store = match config.to.is_empty() {
        true => Some(epochring_store::open_checked(&config.cluster).await?),
        false => None,
    };
    let (_lock, (buffer, state, waiting)) = block_in_place(|| {
        let lock = files::lock_folder(&config.dir)?;
        let opened = Buffer::open(&config.dir)
            .with_context(|| format!("cannot open the buffer in {}", config.dir.display()))?;
        anyhow::Ok((lock, opened))
    })?;
    let socket = Socket::bind(config.udp, config.receive_buffer.as_u64(), &config.senders)
        .map_err(|error| bind_error(&error, config.udp, "--udp"))?;
    let socket = socket.shared(1).context("cannot share the UDP port")?.remove(0);
    let listener = Listener::bind(config.http, "--http", &gate).await?;
    let (address, url) = (socket.address(), listener.url());
    tracing::info!("taking events on udp://{address}, with status on {url}");

    // The buffer's limit bounds this queue.
    let ((to_forwarder, queue), mut status) =
        (tokio::sync::mpsc::unbounded_channel(), AgentStatus::default());
    for batch in waiting {
        status.books.accept(batch.events);
        status.buffer_bytes += batch.bytes;
        to_forwarder.send(batch)?;
    }
    let (rejections, status) = (RejectionGate::new(config.rejected_rate), Mutex::new(status));
    let (pool, meter, client, failures) = Default::default();
    let agent =
        Arc::new(Agent { config, status, rejections, buffer, pool, meter, client, failures });

    let ((to_writer, built), stop) =
        (mpsc::sync_channel(BATCHES_TO_WRITER_MAX), stop.child_token());
    let receiving = spawn_blocking({
        let (agent, stop) = (agent.clone(), stop.clone());
        move || receive(&agent, socket, &to_writer, &stop)
    });
    let writing = spawn_blocking({
        let agent = agent.clone();
        move || {
            let _stops_the_receiver = stop.drop_guard();
            writer::run(&agent, state, &built, &to_forwarder)
        }
    });
    let snapshot = agent.clone();
    let status = move || {
        let (relocators, flow) = (snapshot.pool.urls(), snapshot.meter.flow());
        AgentStatus { relocators, flow, ..lock(&snapshot.status).clone() }
    };
    let routes = metrics::routes(Role::Read, status, report_metrics);
    let forward = async {
        let forwarding =
            tokio::spawn(task::vital("forwarding", forward::run(agent.clone(), queue)));
        let (received, written) = (receiving.await, writing.await);
        if clock::timeout(SHUTDOWN_WAIT, forwarding).await.is_err() {
            let pending = lock(&agent.status).books.pending;
            tracing::warn!("{pending} events stay in the buffer until the next start");
        }
        written?.and(received?)
    };
    tokio::select! {
        outcome = forward => outcome,
        () = agent.meter.run(|| books_of_flow(&lock(&agent.status))) => Ok(()),
        () = pool::keep_current(&agent, store) => Ok(()),
        () = http::serve(listener, routes, CancellationToken::new()) => Ok(()),
    }
}

/// Reads datagrams until `stop`.
fn receive(
    agent: &Agent,
    mut socket: Socket,
    writer: &mpsc::SyncSender<BuiltBatch>,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let config = &agent.config;
    let mut messages =
        Messages::new(config.decoder(), config.log.times().zone, config.sender_field.clone());
    let (mut builder, mut counted) = (BatchBuilder::new(agent), 0);
    let send = |built: Option<BuiltBatch>| {
        let pending = built.as_ref().map_or(0, |built| built.pending);
        if built.is_some_and(|built| writer.try_send(built).is_err()) {
            lock(&agent.status).books.lose(pending, "buffer_unwritable");
        }
    };
    let received = socket.serve(stop, |socket, batch| {
        let (time, now) = (clock::now(), clock::second());
        if std::mem::replace(&mut counted, now) != now {
            socket.unread()?.count(&mut builder.books);
        }
        send(builder.take_due(now, false));
        for (datagram, sender) in batch.datagrams() {
            if builder.is_full() {
                send(builder.take_due(now, false));
            }
            messages.parse(datagram, sender.ip(), now, |decoded| match decoded {
                Ok(event) => builder.add(&event, Label::default(), now),
                Err(rejection) => {
                    builder.reject(rejection, format_args!("udp://{sender}"), None, now)
                }
            });
        }
        builder.post();
        Ok(Duration::from_secs(now + 1).saturating_sub(time))
    });
    send(builder.take_due(clock::second(), true));
    received
}

/// The counts for the flow report. Events that a relocator has accepted count as stored here, since
/// they are already pending in its own report.
fn books_of_flow(status: &AgentStatus) -> Books {
    let Books { stored, pending, .. } = status.books;
    let (stored, pending) = (stored + status.handed_over, pending - status.handed_over);
    Books { stored, pending, ..status.books.clone() }
}

fn report_metrics(status: &AgentStatus, metrics: &mut Metrics) {
    metrics.books(&status.books);
    metrics.flow(&status.flow);
    let unread = status.files.iter().map(|file| file.bytes.saturating_sub(file.offset)).sum();
    metrics.gauge("buffer_bytes", "Size of the batches on disk", status.buffer_bytes);
    metrics.gauge("relocators", "Relocators in use", status.relocators.len() as u64);
    metrics.gauge("files", "Files that are followed", status.files.len() as u64);
    metrics.gauge("unread_bytes", "What those files hold beyond what was read", unread);
    let help = "Events sent again after damage on a relocator's disk";
    metrics.counter("events_maybe_doubled", help, status.maybe_doubled);
    metrics.counter("possible_gaps", "Files that were truncated or vanished", status.possible_gaps);
}

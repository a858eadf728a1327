//! `epochring archive`: follows the stream, buffers its events, and writes them as Parquet files.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytesize::ByteSize;
use epochring_consumer_lib::{self as consumer, Batches, Client, Cursor, Gap};
use epochring_protocol::time;
use epochring_runtime::retry::Backoff;
use epochring_runtime::{clock, files};
use epochring_service::flags::ClusterFlag;
use epochring_service::output;
use epochring_store::Store;
use epochring_store::blocks::Blocks;
use object_store::ObjectStoreExt;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::buffer::Buffer;
use super::log::{Entry, File};
use super::{Archive, layout, write};
use crate::error::Error;

/// A Parquet file is about this many times as large as its events are as compressed JSON.
const FILE_BYTES_PER_BUFFERED: u64 = 2;

/// The whole buffer may hold this many times the size of one full partition.
const PARTITIONS_FULL_MAX: u64 = 4;

/// Longer than a silent relocator can delay a follower. After it, perhaps no relocator is running.
const IDLE_TIMEOUT: Duration = Duration::from_secs(12);

const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
const FAILURES_MAX_ONCE: u32 = 5;

/// Allows for clock skew, since a chunk that is forgotten too early would be counted twice.
const FORGET_MARGIN_SECONDS: u64 = 3600;

pub const EXAMPLES: &str = "Examples:
  epochring archive --to /srv/archive
  epochring archive --to s3://bucket/events --once     # with keys and endpoint in AWS_*
  epochring sql --archive /srv/archive \"SELECT count(*) FROM events\"

Started again, it goes on from where it was.";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where the archive is
    #[arg(long, env = "EPOCHRING_ARCHIVE_TO", value_name = "DIR|s3://BUCKET/PREFIX")]
    to: String,

    /// Only events of this type. May be repeated
    #[arg(long = "type", value_name = "TYPE")]
    types: Vec<String>,

    /// A new archive starts with what was stored from this time on [default: all that is stored]
    #[arg(long, value_name = "T", value_parser = time::parse_start)]
    from: Option<u64>,

    /// Stop once all that is stored now is archived
    #[arg(long)]
    once: bool,

    /// Write what has come at least this often, even if the files are small
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = time::parse_duration)]
    every: Duration,

    /// Write as soon as a file would be about this large
    #[arg(long, value_name = "SIZE", default_value = "128MiB")]
    file_size: ByteSize,

    #[command(flatten)]
    cluster: ClusterFlag,
}

struct Archiver {
    args: Args,
    archive: Archive,
    client: Client,
    store: Arc<dyn Store>,
    /// The first second that was not yet committed at the start.
    target: u64,
    has_started: bool,
    failures: u32,
    gaps: u64,
}

pub async fn run(mut args: Args, stop: CancellationToken) -> anyhow::Result<()> {
    args.types.sort();
    args.types.dedup();
    if !args.to.contains("://") {
        files::create_folder(args.to.as_ref())
            .with_context(|| format!("cannot create {}", args.to))?;
    }
    let mut archiver = Archiver {
        archive: Archive::open(&args.to)?,
        client: Client::new(&args.cluster.cluster)?,
        store: epochring_store::open(&args.cluster.cluster)?,
        target: clock::open_seal(),
        has_started: false,
        failures: 0,
        gaps: 0,
        args,
    };
    // After a failure, whatever is not yet committed to the log is dropped and read again.
    while let Err(error) = archiver.follow(&stop).await {
        archiver.failures += 1;
        let gives_up =
            !archiver.has_started || (archiver.args.once && archiver.failures == FAILURES_MAX_ONCE);
        if gives_up || !matches!(error, Error::Unavailable(_)) {
            return Err(anyhow!(error));
        }
        let pause = BACKOFF.pause(archiver.failures);
        tracing::warn!("trying again in {pause:?}: {error}");
        if stop.run_until_cancelled(sleep(pause)).await.is_none() {
            break;
        }
    }
    let parts = output::count(archiver.gaps, "part");
    ensure!(archiver.gaps == 0, "the archive lacks {parts} that could not be read; see the log");
    Ok(())
}

impl Archiver {
    /// Finishes publishing the newest log entry and returns it. A new archive gets an empty entry.
    async fn recover(&mut self) -> Result<Entry, Error> {
        let watermark = self.store.watermark().await?;
        let start = self.args.from.unwrap_or(watermark.chunks.max(watermark.listings));
        let entry = self.archive.newest().await?.unwrap_or_else(|| Entry {
            number: 0,
            writer: 0,
            types: self.args.types.clone(),
            start,
            cursor: Cursor::at(start),
            gaps: None,
            seen: Default::default(),
            files: Vec::new(),
        });
        if entry.types != self.args.types {
            let flags = format!("--type {}", entry.types.join(" --type "));
            let types = if entry.types.is_empty() { "all types" } else { &flags };
            let (to, advice) = (&self.args.to, "give the same types, or another --to");
            return Err(Error::Other(format!("{to} was started with {types}; {advice}")));
        }
        self.archive.publish(&entry).await?;
        self.has_started = true;
        Ok(Entry { writer: fastrand::u64(..), ..entry })
    }

    async fn follow(&mut self, stop: &CancellationToken) -> Result<(), Error> {
        let (mut entry, mut buffer) = (self.recover().await?, Buffer::new()?);
        let events =
            self.args.types.iter().fold(self.client.events(), |it, kind| it.event_type(kind));
        let mut follower = events.follow(entry.cursor.clone());
        // The first files are written as soon as the archiver has caught up.
        let (mut due, mut has_caught_up) = (Instant::now(), false);
        loop {
            let next =
                stop.run_until_cancelled(timeout(IDLE_TIMEOUT, follower.next_streaming())).await;
            match next {
                None => return self.flush(&mut entry, &mut buffer).await,
                Some(Err(_)) => has_caught_up |= self.is_at_end(&entry.cursor).await?,
                Some(Ok(next)) => {
                    let (second, batches) = next?;
                    has_caught_up |= second.second + 1 >= self.target && !second.late;
                    buffer = self.add_second(batches, &mut entry, buffer).await?;
                    entry.cursor = follower.cursor().clone();
                }
            }
            let full = self.args.file_size.as_u64() / FILE_BYTES_PER_BUFFERED;
            let is_full = buffer.largest_bytes > full || buffer.bytes > full * PARTITIONS_FULL_MAX;
            let is_due = has_caught_up && Instant::now() >= due;
            if is_full || is_due {
                self.flush(&mut entry, &mut buffer).await?;
            }
            if is_due && self.args.once {
                return Ok(());
            } else if is_due {
                due = Instant::now() + self.flush_interval().await?;
            }
        }
    }

    /// Whether nothing has been committed beyond a cursor.
    async fn is_at_end(&self, cursor: &Cursor) -> Result<bool, Error> {
        Ok(!Blocks::new(self.store.clone()).has_commit_from(cursor.second()).await?)
    }

    /// Buffered events must be written long before they expire from the cluster.
    async fn flush_interval(&self) -> Result<Duration, Error> {
        let kept_for = clock::second().saturating_sub(self.store.watermark().await?.chunks);
        Ok(self.args.every.min(Duration::from_secs(kept_for / 4)))
    }

    async fn add_second(
        &mut self,
        mut batches: Batches,
        entry: &mut Entry,
        mut buffer: Buffer,
    ) -> Result<Buffer, Error> {
        let mut keys = Vec::new();
        while let Some(batch) = batches.next().await {
            if let Err(consumer::Error::Gap(gap)) = &batch {
                self.record_gap(gap, entry);
                continue;
            }
            let batch = batch?;
            keys.push(batch.key().to_owned());
            let adding = spawn_blocking(move || buffer.add(&batch).map(|()| buffer));
            buffer = adding.await.map_err(Error::other)??;
        }
        entry.seen.add(clock::second(), keys.iter().map(String::as_str));
        Ok(buffer)
    }

    /// Skips unreadable data, since waiting for it would let all later events expire too.
    fn record_gap(&mut self, gap: &Gap, entry: &mut Entry) {
        // A new archive covers what is still stored, so data that expires meanwhile is not a gap.
        if gap.is_expired() && entry.number == 0 && self.args.from.is_none() {
            return;
        }
        tracing::error!("left out of the archive: {gap}");
        self.gaps += 1;
        entry.gaps = Some((entry.gaps.as_ref().map_or(0, |it| it.0) + 1, gap.to_string()));
        if !gap.is_expired() {
            entry.seen.miss(clock::second(), gap.key());
        }
    }

    /// Commits the cursor even with no files, so that a quiet stream is not taken for a lost one.
    async fn flush(&mut self, entry: &mut Entry, buffer: &mut Buffer) -> Result<(), Error> {
        (entry.number, entry.files) = (entry.number + 1, Vec::new());
        for (number, partition) in buffer.take().enumerate() {
            let writing = spawn_blocking(|| write::parquet(partition));
            let failed = |error| Error::Other(format!("cannot make a Parquet file: {error:#}"));
            let written = writing.await.map_err(Error::other)?.map_err(failed)?;
            let file = File {
                name: layout::file_name(&written.kind, &written.epochs, entry.number, number),
                staged: entry.staged_name(number),
                bytes: written.bytes.len() as u64,
                events: written.events,
            };
            self.archive.store.put(&layout::path(&file.staged)?, written.bytes.into()).await?;
            entry.files.push(file);
        }
        // This is only cleanup, so the files are committed even if the cluster is down.
        if let Ok(watermark) = self.store.watermark().await {
            entry.seen.forget_before(watermark.listings.saturating_sub(FORGET_MARGIN_SECONDS));
        }
        self.archive.commit(entry).await?;
        self.failures = 0;
        let events = output::count(entry.files.iter().map(|file| file.events).sum(), "event");
        let files = output::count(entry.files.len() as u64, "file");
        let bytes = ByteSize(entry.files.iter().map(|file| file.bytes).sum());
        let until = time::show(entry.cursor.second());
        tracing::info!("archived {events} in {files} ({bytes}), up to {until}");
        Ok(())
    }
}

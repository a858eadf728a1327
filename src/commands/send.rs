//! `epochring send`

use std::cell::RefCell;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use epochring_consumer_lib::Sender;
use epochring_intake::batch::{Label, Writer};
use epochring_intake::{Item, Place, Syntax, TagFields};
use epochring_monitoring::cluster::{ClusterClient, Health, RelocatorReport};
use epochring_protocol::events::{Ack, EventsQuery, Upload, parse_type};
use epochring_service::output;
use epochring_shipper::destination::{Destination, place_of};
use epochring_shipper::event_file;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::task::block_in_place;

use super::ClusterFlag;
use crate::pace::Pace;

/// UDP has no flow control. These leave a relocator with a small buffer time to keep up.
const UDP_EVENTS_PER_SECOND: f64 = 20_000.0;
const UDP_BYTES_PER_SECOND: f64 = 10e6;
const BURST_MAX: Duration = Duration::from_millis(2);

/// A batch goes when it is this old, or when the input has paused for the shorter time.
const BATCH_AGE_MAX: Duration = Duration::from_millis(100);
const INPUT_PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

#[derive(Debug, clap::Args)]
pub struct Args {
    /// JSON lines, a JSON array or MessagePack. `-` is standard input
    #[arg(default_value = "-")]
    file: PathBuf,

    /// The relocator, as http://HOST:PORT or udp://HOST:PORT [default: the cluster's newest, by HTTP]
    #[arg(long, value_name = "URL")]
    to: Option<String>,

    /// The type of every event. Over UDP, it is written into the field `type`
    #[arg(long = "type", value_name = "TYPE", value_parser = parse_type)]
    kind: Option<String>,

    /// When a batch counts as sent, over HTTP [default: journal]
    #[arg(long, value_enum)]
    ack: Option<Ack>,

    /// Events a second [default: no limit over HTTP; 20000, and at most 10 MB, over UDP]
    #[arg(long, value_name = "N")]
    rate: Option<NonZeroU32>,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut counts = Counts { name: event_file::name(&args.file), sent: 0, skipped: 0 };
    let to = match args.to.as_deref() {
        Some(to) if !to.contains("://") || to.starts_with("udp://") => {
            let wants_ack = args.ack.is_some();
            ensure!(!wants_ack, "UDP acknowledges nothing; --ack needs --to http://HOST:PORT");
            block_in_place(|| send_datagrams(&args, to, &mut counts))?;
            to.to_owned()
        }
        to => {
            let destination = find_relocators(to, &args.cluster.cluster).await?.remove(0);
            block_in_place(|| send_batches(&args, &destination, &mut counts))?;
            destination.url
        }
    };
    let summary = format!("sent {} to {to}", output::count(counts.sent, "event"));
    if counts.skipped > 0 {
        let advice =
            if counts.sent == 0 { "; `epochring import` reads tables and logs" } else { "" };
        bail!("{summary}, and skipped {}{advice}", counts.skipped);
    }
    output::note(summary);
    Ok(())
}

/// The relocator that is named, or else those of the cluster that answer, newest first. There is at
/// least one.
pub(super) async fn find_relocators(
    to: Option<&str>,
    cluster: &str,
) -> anyhow::Result<Vec<Destination>> {
    if let Some(to) = to {
        return Ok(vec![Destination::named(to).await?]);
    }
    let reports = ClusterClient::default().relocators(&*epochring_store::open(cluster)?).await?;
    let running =
        |it: &RelocatorReport| Some(Destination::new(it.http.clone(), it.relocator.up()?));
    let running = Vec::from_iter(reports.iter().filter_map(running));
    let cause = |report: &RelocatorReport| match &report.relocator {
        Health::Down { error } => format!(" ({}: {error})", report.http),
        Health::Up(_) => String::new(),
    };
    ensure!(
        !running.is_empty(),
        "no relocator of this cluster answers{}; start one, or name it with --to",
        reports.first().map(cause).unwrap_or_default()
    );
    Ok(running)
}

struct Counts {
    name: String,
    sent: u64,
    skipped: u64,
}

impl Counts {
    fn skip(&mut self, place: Place, reason: impl Display) {
        self.skipped += 1;
        output::note(format_args!("{}, {place}: {reason}", self.name));
    }
}

pub(super) fn connect(to: &str) -> anyhow::Result<Sender> {
    ensure!(to.starts_with("udp://") || !to.contains("://"), "--to takes udp://HOST:PORT");
    Sender::new(to).with_context(|| format!("cannot send to {to}"))
}

/// Says in one line why a datagram could not be sent.
pub(super) fn explain(error: io::Error, to: &str) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::ConnectionRefused => anyhow::anyhow!(
            "no relocator takes datagrams at {to}; start one with `epochring up`, or name yours \
             with --to"
        ),
        _ => anyhow::Error::new(error).context(format!("cannot send to {to}")),
    }
}

fn send_datagrams(args: &Args, to: &str, counts: &mut Counts) -> anyhow::Result<()> {
    let (sender, mut pace, type_field) =
        (connect(to)?, Pace::new(BURST_MAX), TagFields::default().kind);
    event_file::read(event_file::open(&args.file)?, &counts.name.clone(), |item, syntax| {
        let datagram = match (item.decoded, &args.kind, syntax) {
            (Err(rejection), ..) => {
                counts.skip(item.place, rejection.reason);
                return Ok(());
            }
            (Ok(event), None, _) => event.source.to_vec(),
            (Ok(event), Some(kind), Syntax::MessagePack) => event.with_field(&type_field, kind),
            (Ok(event), Some(kind), Syntax::Json) => {
                event_file::to_json(&event.with_field(&type_field, kind))?
            }
        };
        pace.take(match args.rate {
            Some(rate) => 1.0 / f64::from(rate.get()),
            None => (1.0 / UDP_EVENTS_PER_SECOND).max(datagram.len() as f64 / UDP_BYTES_PER_SECOND),
        });
        match sender.send_encoded(&datagram) {
            Ok(()) => counts.sent += 1,
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                counts.skip(item.place, error)
            }
            Err(error) => return Err(explain(error, to)),
        }
        Ok(())
    })?;
    sender.check().map_err(|error| explain(error, to))
}

fn send_batches(args: &Args, destination: &Destination, counts: &mut Counts) -> anyhow::Result<()> {
    let ack = args.ack.unwrap_or_default();
    // Seconds are stored in order, so only the last batch has to wait for that.
    let ack_each = if ack == Ack::Stored { Ack::Journal } else { ack };
    let query = EventsQuery { ack: ack_each, kind: args.kind.clone(), ..EventsQuery::default() };
    let (name, mut pace) = (counts.name.clone(), Pace::new(BATCH_AGE_MAX));
    let (batch, places, since) = (Writer::default(), Vec::new(), Instant::now());
    let outbox = RefCell::new(Outbox { destination, query, counts, batch, places, since });
    let source =
        BeforePause { file: event_file::open(&args.file)?, call: || outbox.borrow_mut().flush() };
    let read = event_file::read(source, &name, |item, _| {
        args.rate.inspect(|rate| pace.take(1.0 / f64::from(rate.get())));
        outbox.borrow_mut().add(item)
    });
    let mut outbox = outbox.into_inner();
    read.and(outbox.flush())?;
    if ack == Ack::Stored {
        let empty = Upload::new(Writer::default().bytes())?;
        destination.deliver(&EventsQuery { ack, ..outbox.query }, &empty)?;
    }
    Ok(())
}

struct Outbox<'a> {
    destination: &'a Destination,
    query: EventsQuery,
    counts: &'a mut Counts,
    batch: Writer,
    /// Where each event of the batch was.
    places: Vec<Place>,
    since: Instant,
}

impl Outbox<'_> {
    fn add(&mut self, item: Item<'_>) -> anyhow::Result<()> {
        match item.decoded {
            Ok(event) => {
                self.batch.push(Label::default(), event.bytes);
                self.places.push(item.place);
            }
            Err(rejection) => self.counts.skip(item.place, rejection.reason),
        }
        let is_due = self.batch.is_full() || self.since.elapsed() > BATCH_AGE_MAX;
        if is_due { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        let (batch, places) = (std::mem::take(&mut self.batch), std::mem::take(&mut self.places));
        if !places.is_empty() {
            let reply = self.destination.deliver(&self.query, &Upload::new(batch.bytes())?)?;
            self.counts.sent += reply.accepted;
            for rejected in reply.rejections {
                self.counts.skip(place_of(&rejected, &places)?, rejected.message);
            }
        }
        self.since = Instant::now();
        Ok(())
    }
}

/// Makes a call before each read that would have to wait.
struct BeforePause<F> {
    file: File,
    call: F,
}

impl<F: FnMut() -> anyhow::Result<()>> Read for BeforePause<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&INPUT_PAUSE))? == 0 {
            (self.call)().map_err(io::Error::other)?;
        }
        self.file.read(buffer)
    }
}

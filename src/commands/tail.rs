//! `epochring tail`

use std::borrow::Cow;
use std::io::ErrorKind;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use epochring_consumer_lib::{Consumer, Cursor, Error, Follower, Second};
use epochring_protocol::time;
use epochring_runtime::log::Sampler;
use epochring_service::{output, shutdown};
use tokio::io::AsyncWriteExt;
use tokio_util::sync::CancellationToken;

use super::print;
use super::selection::{FallbackFlag, SelectionFlags};

/// How long to retry a cluster that has stopped answering, for example during a restart.
const OUTAGE_MAX: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// After a signal, how long the second in hand gets to be printed and committed.
const STOP_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
#[command(after_help = time::HELP)]
pub struct Args {
    /// Print only what matches this query. `epochring search --help` has the language
    #[arg(value_name = "QUERY", allow_hyphen_values = true, value_parser = super::search::not_a_flag)]
    query: Option<String>,
    /// Start with what arrived in this second. A named cursor that exists keeps its position [default: now]
    #[arg(long, value_name = "T", value_parser = super::parse_start)]
    from: Option<Cursor>,

    /// Continue from this named cursor, and commit each second once the output has been read
    #[arg(long, value_name = "NAME", group = "named")]
    cursor: Option<String>,

    /// Like --cursor, but as a consumer group: all who give this name share the stream
    #[arg(long, value_name = "NAME", group = "named")]
    group: Option<String>,

    /// Run this shell command for each second that has lines, with those as its input. The second
    /// is committed once the command has succeeded. If it fails, so does tail
    #[arg(long, value_name = "COMMAND", requires = "named")]
    exec: Option<String>,

    #[command(flatten)]
    selection: SelectionFlags,
}

enum Source {
    Unnamed(Box<Follower>),
    Named(Box<Consumer>),
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let client = args.selection.client()?;
    let query = args.query.as_deref().unwrap_or_default().parse()?;
    let selection = args.selection.select(&client).matching(query);
    // A cluster that is not there at all gets one line, not a minute of retries.
    selection.poll(0).await?;
    let start = args.from.clone().unwrap_or_else(Cursor::now);
    let Some(name) = args.cursor.as_ref().or(args.group.as_ref()) else {
        let mut source = Source::Unnamed(Box::new(selection.follow(start)));
        return follow(&mut source, &args, &CancellationToken::new()).await;
    };
    let is_new = matches!(client.cursor(name).await, Err(Error::NoSuchCursor(_)));
    if args.from.is_some() && !is_new {
        output::note(format!("{name} exists, so it goes on where it was; see `cursor rewind`"));
    }
    let stop = stop_between_seconds()?;
    let mut source = Source::Named(Box::new(match args.group {
        Some(_) => selection.join(name, start).await?,
        None => selection.consume(name, start).await?,
    }));
    if is_new {
        let from = time::show(client.cursor(name).await?.cursor.second());
        output::note(format_args!("created the cursor {name}, at {from}"));
    }
    let printed = follow(&mut source, &args, &stop).await;
    let Source::Named(consumer) = source else { return printed };
    printed.and(consumer.leave().await.map_err(Into::into))
}

/// A signal lets the current second be committed, so that it is not printed again by the next run.
/// If the reader has stalled, the process exits anyway.
fn stop_between_seconds() -> anyhow::Result<CancellationToken> {
    let stop = shutdown::on_signal()?;
    let signalled = stop.clone().cancelled_owned();
    tokio::spawn(async move {
        signalled.await;
        tokio::time::sleep(STOP_WAIT).await;
        output::note("epochring: stopped with a second uncommitted, which will come again");
        std::process::exit(1);
    });
    Ok(stop)
}

async fn follow(
    source: &mut Source,
    Args { selection: flags, exec, .. }: &Args,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (mut printer, error_reports, mut passed_over) =
        (flags.printer(), Sampler::default(), Vec::new());
    loop {
        let next = async || -> Result<Second, Error> {
            match source {
                Source::Unnamed(follower) => follower.next().await,
                Source::Named(consumer) => consumer.next().await,
            }
        };
        let second = tokio::select! {
            biased;
            () = stop.cancelled() => return Ok(()),
            closed = output::closed(), if exec.is_none() => return Err(closed.into()),
            second = retry_outages(next) => second?,
        };
        // Fail on a gap before printing, since a named cursor delivers the whole second again.
        for gap in second.batches.iter().filter_map(|batch| batch.as_ref().err()) {
            match flags.fallback {
                FallbackFlag::Compute => print::note(gap),
                FallbackFlag::Wait | FallbackFlag::Report => return Err(gap.clone().into()),
            }
        }
        if matches!(source, Source::Named(_)) && second.batches.iter().any(Result::is_err) {
            let second = second.second;
            output::note(format_args!("the cursor goes on; to try again, rewind it to {second}"));
        }
        let mut batches = second.batches.iter().flatten();
        match exec {
            Some(command) => feed(command, batches.map(|it| printer.lines(it)).collect()).await?,
            None => batches.try_for_each(|batch| output::bytes(&printer.lines(batch)))?,
        }
        if let Source::Named(consumer) = source {
            if exec.is_none() {
                output::taken().await?;
            }
            retry_outages(async || consumer.commit().await).await?;
        }
        if printer.errors.count > 0 && error_reports.is_due() {
            printer.errors.report();
        }
        if !second.late {
            for cell in second.waiting_for.iter().filter(|cell| !passed_over.contains(*cell)) {
                output::note(format_args!(
                    "the relocator {cell} is silent; its events will follow if it returns"
                ));
            }
            passed_over = second.waiting_for;
        }
    }
}

/// Runs a command on some lines, unless there are none.
async fn feed(command: &str, parts: Vec<Cow<'_, [u8]>>) -> anyhow::Result<()> {
    if parts.iter().all(|part| part.is_empty()) {
        return Ok(());
    }
    let mut shell = tokio::process::Command::new("/bin/sh");
    let started = shell.args(["-c", command]).stdin(Stdio::piped()).spawn();
    let mut child = started.context("cannot start the shell for --exec")?;
    let mut input = child.stdin.take().expect("it is piped");
    for part in parts {
        match input.write_all(&part).await {
            // Its exit status says whether it meant to stop reading.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => written.context("cannot write to the command of --exec")?,
        }
    }
    drop(input);
    let status = child.wait().await?;
    ensure!(status.success(), "the command of --exec failed ({status}); its lines will come again");
    Ok(())
}

async fn retry_outages<T>(mut call: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    let mut outage: Option<(Instant, Instant)> = None;
    loop {
        let error = match call().await {
            Err(error @ Error::Unavailable(_)) => error,
            other => return other,
        };
        // A long wait that ends in an error is a new outage, not more of the last.
        let now = Instant::now();
        let began = match outage {
            Some((began, last_failure)) if now - last_failure < OUTAGE_MAX => began,
            _ => {
                output::note("the cluster does not answer; trying again for a minute");
                now
            }
        };
        if now - began > OUTAGE_MAX {
            return Err(error);
        }
        outage = Some((began, now));
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

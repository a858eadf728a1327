//! `epochring tail`

use std::time::{Duration, Instant};

use epochring_consumer_lib::{Cursor, Error, Follower, Second};
use epochring_service::log::Sampler;

use super::selection::{FallbackFlag, Printer, SelectionFlags};
use crate::{output, time};

/// How long a cluster that has answered before may be away, as for a restart.
const OUTAGE_MAX: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
#[command(after_help = time::HELP)]
pub struct Args {
    /// Start with what was committed in this second
    #[arg(long, value_name = "T", value_parser = time::parse, default_value = "now")]
    from: u64,

    #[command(flatten)]
    selection: SelectionFlags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let selection = args.selection.select()?;
    // A cluster that is not there at all gets one line, not a minute of retries.
    selection.poll(0).await?;
    let mut follower = selection.follow(Cursor::at(args.from));
    let (mut printer, error_reports, mut passed_over) =
        (Printer::default(), Sampler::default(), Vec::new());
    loop {
        let second = tokio::select! {
            biased;
            closed = output::closed() => return Err(closed.into()),
            second = next_second(&mut follower) => second?,
        };
        for batch in second.batches {
            match batch {
                Ok(batch) => printer.print(&batch)?,
                Err(gap) if args.selection.fallback == FallbackFlag::Compute => output::note(gap),
                Err(gap) => return Err(gap.into()),
            }
        }
        if error_reports.is_due() {
            printer.report_errors();
        }
        if !second.late {
            for cell in second.waiting_for.iter().filter(|cell| !passed_over.contains(*cell)) {
                output::note(format_args!(
                    "{cell} is silent; its events will follow if it returns"
                ));
            }
            passed_over = second.waiting_for;
        }
    }
}

async fn next_second(follower: &mut Follower) -> Result<Second, Error> {
    let mut outage: Option<(Instant, Instant)> = None;
    loop {
        let error = match follower.next().await {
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

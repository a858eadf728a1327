//! `epochring read`

use anyhow::ensure;
use epochring_consumer_lib::Error;

use super::selection::{FallbackFlag, Printer, SelectionFlags};
use crate::{output, time};

#[derive(Debug, clap::Args)]
#[command(after_help = time::HELP)]
pub struct Args {
    /// The first second [default: the oldest that is stored]
    #[arg(long, value_name = "T", value_parser = time::parse)]
    from: Option<u64>,

    /// The second after the last [default: no end]
    #[arg(long, value_name = "T", value_parser = time::parse)]
    until: Option<u64>,

    #[command(flatten)]
    selection: SelectionFlags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (from, until) = (args.from.unwrap_or(0), args.until.unwrap_or(u64::MAX));
    ensure!(from <= until, "--from {} is after --until {}", time::show(from), time::show(until));
    let mut batches = args.selection.select()?.range(from..until);
    let (mut printer, mut gaps, mut has_expired) = (Printer::default(), 0, false);
    while let Some(batch) = batches.next().await {
        match batch {
            Ok(batch) => printer.print(&batch)?,
            Err(Error::Gap(gap)) if gap.is_expired() => {
                // Old chunks expire by the thousand.
                if !std::mem::replace(&mut has_expired, true) {
                    output::note(&gap);
                    gaps += u64::from(args.selection.fallback != FallbackFlag::Compute);
                }
            }
            Err(Error::Gap(gap)) => {
                output::note(&gap);
                gaps += 1;
            }
            Err(error) => return Err(error.into()),
        }
    }
    printer.report_errors();
    ensure!(gaps == 0, "the output has {}", output::count(gaps, "gap"));
    Ok(())
}

//! `epochring read`

use epochring_consumer_lib::Error;
use epochring_protocol::time;
use epochring_service::output;

use super::RangeFlags;
use super::selection::{FallbackFlag, Gaps, SelectionFlags};

#[derive(Debug, clap::Args)]
#[command(after_help = time::HELP)]
pub struct Args {
    #[command(flatten)]
    range: RangeFlags,

    #[command(flatten)]
    selection: SelectionFlags,
}

pub async fn run(Args { range, selection }: Args) -> anyhow::Result<()> {
    let mut batches = selection.select(&selection.client()?).range(range.epochs()?);
    let (mut printer, mut gaps) = (selection.printer(), Gaps::default());
    while let Some(batch) = batches.next().await {
        match batch {
            Ok(batch) => output::bytes(&printer.lines(&batch))?,
            Err(Error::Gap(gap)) => gaps.add(&gap),
            Err(error) => return Err(error.into()),
        }
    }
    printer.errors.report();
    gaps.count += u64::from(gaps.has_expired && selection.fallback != FallbackFlag::Compute);
    gaps.ensure_none("the output")
}

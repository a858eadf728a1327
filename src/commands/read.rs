//! `epochring read`

use epochring_consumer_lib::Error;
use epochring_protocol::time;
use epochring_service::output;
use futures_util::FutureExt;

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
    let mut gathered = Vec::new();
    loop {
        // A quiet stream has a few events to a batch, which are not worth a write each.
        let ready = batches.next().now_or_never();
        if !matches!(ready, Some(Some(Ok(_)))) || gathered.len() >= output::BUFFER_BYTES {
            output::bytes(&gathered)?;
            gathered.clear();
        }
        match if let Some(ready) = ready { ready } else { batches.next().await } {
            Some(Ok(batch)) => gathered.extend_from_slice(&printer.lines(&batch)),
            Some(Err(Error::Gap(gap))) => gaps.add(&gap),
            Some(Err(error)) => return output::bytes(&gathered).and(Err(error.into())),
            None => break output::bytes(&gathered)?,
        }
    }
    printer.errors.report();
    gaps.count += u64::from(gaps.has_expired && selection.fallback != FallbackFlag::Compute);
    gaps.ensure_none("the output")
}

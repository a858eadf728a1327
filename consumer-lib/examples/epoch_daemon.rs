//! A daemon that prints each second's revenue. The companions sum each chunk, and this adds the sums.
//!
//! ```text
//! epochring substream add revenue --type sale --per chunk --jq '{sales: length, cents: map(.cents) | add}'
//! cargo run --release -p epochring-consumer-lib --example epoch_daemon [TIMEOUT]
//! ```
//!
//! A second is reported as it is if it is not complete `TIMEOUT` seconds after its start.

use std::time::{Duration, SystemTime};

use epochring_consumer_lib::{Client, Error, Selection};
use serde::Deserialize;

#[derive(Default, Deserialize)]
struct Revenue {
    sales: u64,
    cents: u64,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // If a companion misses a chunk, this program computes the result in a copy of itself.
    epochring_consumer_lib::host_workers();
    let timeout: u64 = std::env::args().nth(1).map_or(Ok(5), |seconds| seconds.parse())?;
    tokio::runtime::Runtime::new()?.block_on(async {
        let revenue = Client::from_env()?.substream("revenue");
        let mut epoch = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        loop {
            match report(&revenue, epoch, timeout).await {
                Ok(()) => epoch += 1,
                Err(Error::Unavailable(cause)) => {
                    eprintln!("{cause}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                Err(error) => return Err(error.to_string().into()),
            }
        }
    })
}

async fn report(revenue: &Selection, epoch: u64, timeout: u64) -> Result<(), Error> {
    // A fixed deadline, so that a dead relocator delays the daemon and does not slow it.
    let deadline = SystemTime::UNIX_EPOCH + Duration::from_secs(epoch + timeout);
    let polled = revenue
        .poll_within(epoch, deadline.duration_since(SystemTime::now()).unwrap_or_default())
        .await?;
    let (mut total, mut is_whole) = (Revenue::default(), polled.complete);
    for batch in polled.batches {
        let Ok(batch) = batch.inspect_err(|gap| eprintln!("{gap}")) else {
            is_whole = false;
            continue;
        };
        for part in batch.items::<Revenue>() {
            let part = part?;
            total.sales += part.sales;
            total.cents += part.cents;
        }
    }
    let caveat = if is_whole { "" } else { " (incomplete)" };
    println!("{epoch}: {} sales, {} cents{caveat}", total.sales, total.cents);
    Ok(())
}

//! An application that reports each sale as an event.
//!
//! ```text
//! cargo run --release -p epochring-consumer-lib --example sending_app [HOST:PORT] [SALES]
//! ```

use std::time::Duration;

use epochring_consumer_lib::Sender;
use serde::Serialize;

#[derive(Serialize)]
struct Sale {
    /// A tag, which consumers and substreams can filter on.
    r#type: &'static str,
    product: &'static str,
    cents: u64,
}

const PRICES: [(&str, u64); 3] = [("tea", 350), ("coffee", 400), ("cake", 525)];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let sender = Sender::new(&arguments.next().unwrap_or("127.0.0.1:8514".into()))?;
    let sales: usize = arguments.next().map_or(Ok(1000), |count| count.parse())?;
    for (product, cents) in PRICES.into_iter().cycle().take(sales) {
        // The shop stays open when the pipeline is down.
        if let Err(error) = sender.send(&Sale { r#type: "sale", product, cents }) {
            eprintln!("a sale went unreported: {error}");
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

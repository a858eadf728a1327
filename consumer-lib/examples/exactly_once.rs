//! Appends each event to a file exactly once, however often it is killed.
//!
//! ```text
//! cargo run --release -p epochring-consumer-lib --example exactly_once FILE [FROM_SECOND]
//! ```
//!
//! `FILE.place` holds a cursor and the length that the file had at that cursor. Replacing it is
//! the transaction: what lies beyond that length is cut off at the next start, and comes again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::time::Duration;

use epochring_consumer_lib::{Client, Cursor, Error};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Place {
    cursor: Cursor,
    length: u64,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1).ok_or("usage: exactly_once FILE [FROM_SECOND]")?;
    let from = std::env::args().nth(2).map(|second| second.parse()).transpose()?;
    let place_path = format!("{path}.place");
    let place = match fs::read(&place_path) {
        Ok(json) => serde_json::from_slice(&json)?,
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let length = fs::metadata(&path).map_or(0, |file| file.len());
            Place { cursor: from.map_or_else(Cursor::now, Cursor::at), length }
        }
        Err(error) => return Err(error.into()),
    };
    store(&place_path, &place)?;
    let mut file = File::options().create(true).append(true).open(&path)?;
    file.set_len(place.length)?;

    let runtime = tokio::runtime::Runtime::new()?;
    let mut follower = Client::from_env()?.events().follow(place.cursor);
    loop {
        let second = match runtime.block_on(follower.next()) {
            Err(Error::Unavailable(cause)) => {
                eprintln!("{cause}");
                std::thread::sleep(Duration::from_secs(1));
                continue;
            }
            second => second?,
        };
        for batch in second.batches {
            match batch {
                Ok(batch) => file.write_all(batch.json_lines())?,
                Err(gap) => eprintln!("{gap}"),
            }
        }
        file.sync_data()?;
        let (cursor, length) = (follower.cursor().clone(), file.metadata()?.len());
        store(&place_path, &Place { cursor, length })?;
    }
}

fn store(path: &str, place: &Place) -> io::Result<()> {
    let draft = format!("{path}.new");
    let mut file = File::create(&draft)?;
    file.write_all(&serde_json::to_vec(place)?)?;
    file.sync_data()?;
    fs::rename(draft, path)
}

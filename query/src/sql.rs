//! `epochring sql`: runs one query, and prints its rows as they come.

use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use bytesize::ByteSize;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use epochring_protocol::time;
use epochring_service::{output, shutdown};

use crate::engine::{Engine, Sink};
use crate::error::Error;
use crate::plan::QUERY_BYTES_MAX;
use crate::render::{Format, Renderer};
use crate::run::{Request, Sample, Stats};
use crate::table::Settings;

/// Output is held back until there is this much, so that a query can still start over.
const HELD_BYTES_MAX: usize = 64 << 10;

pub const EXAMPLES: &str = r#"Examples:
  epochring sql "SHOW TABLES"
  epochring sql "DESCRIBE SELECT * FROM events WHERE type = 'access'"
  epochring sql "SELECT path, count(*) FROM events WHERE status >= 500
                 AND _time > now() - INTERVAL '1 hour' GROUP BY 1 ORDER BY 2 DESC LIMIT 10"
  epochring sql --table users=users.csv --format csv \
      "SELECT u.team, count(*) FROM events e JOIN users u ON e.user.id = u.id GROUP BY 1"

The table `events` has the columns _time, epoch, dc, type, subtype and _raw, and one for each field
by its path. Each substream is a table too."#;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The query, or - to read it from standard input
    #[arg(allow_hyphen_values = true)]
    query: String,

    /// How the rows are printed
    #[arg(long, value_enum, default_value = "table")]
    format: Format,

    /// Read only this share of the seconds, such as 1%
    #[arg(long, value_name = "PERCENT")]
    sample: Option<Sample>,

    /// Leave out what cannot be read, and say so, rather than fail
    #[arg(long)]
    partial: bool,

    /// Say what was read, and how long it took
    #[arg(long)]
    stats: bool,

    /// How long the query may take
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = time::parse_duration)]
    timeout: Duration,

    #[command(flatten)]
    settings: Settings,
}

struct Printer {
    renderer: Renderer,
    has_printed: bool,
}

impl Sink for Printer {
    fn start(&mut self, columns: Vec<Field>) -> bool {
        self.renderer.start(columns);
        !self.has_printed
    }

    fn add(&mut self, rows: &RecordBatch) -> Result<bool, Error> {
        self.renderer.add(rows)?;
        if self.renderer.out.len() >= HELD_BYTES_MAX {
            self.has_printed = true;
            let out = std::mem::take(&mut self.renderer.out);
            match tokio::task::block_in_place(|| output::bytes(&out)) {
                Err(error) if error.is::<output::Closed>() => return Err(Error::Cancelled),
                written => written.map_err(|error| Error::Other(format!("{error:#}")))?,
            }
        }
        Ok(true)
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut query = args.query;
    if query == "-" {
        query.clear();
        let read = std::io::stdin().take(QUERY_BYTES_MAX as u64 + 1).read_to_string(&mut query);
        read.context("cannot read the query")?;
    }
    let (engine, stop) = (Engine::new(args.settings, 1).await?, shutdown::on_signal()?);
    let print = async {
        let started = Instant::now();
        let request =
            Request { query: query.clone(), sample: args.sample, is_partial: args.partial };
        let printer = Printer { renderer: Renderer::new(args.format), has_printed: false };
        let answer = tokio::select! {
            closed = output::closed() => return Err(closed.into()),
            answer = engine.answer(request, args.timeout, printer) => answer,
        };
        let (printer, report) = match answer {
            Ok(answer) => answer,
            Err(Error::Cancelled) => return Ok(()),
            Err(error @ Error::Unreadable(_)) => {
                bail!("{} (--partial)", error.for_terminal(&query))
            }
            Err(error) => bail!(error.for_terminal(&query)),
        };
        let rows = printer.renderer.rows;
        tokio::task::spawn_blocking(|| output::bytes(&printer.renderer.finish())).await??;
        report.notes.iter().for_each(|note| output::note(output::printable(note)));
        if args.stats {
            output::note(describe(rows, started.elapsed(), &report.stats));
        }
        Ok(())
    };
    let outcome = stop.run_until_cancelled(print).await;
    let closed = engine.close().await;
    outcome.context("the query was interrupted")?.and(closed)
}

fn describe(rows: u64, took: Duration, stats: &Stats) -> String {
    let mut text = format!(
        "{} in {took:.0?}; read {} from {} ({}), and pruned {}",
        output::count(rows, "row"),
        output::count(stats.events_read, "event"),
        output::count(stats.chunks_read, "chunk"),
        ByteSize(stats.bytes_fetched),
        stats.chunks_pruned,
    );
    if stats.chunks_in_blocks > 0 {
        text += &format!("; {} of the chunks were in blocks", stats.chunks_in_blocks);
    }
    if stats.archive_files_read > 0 {
        text +=
            &format!("; read {} of the archive", output::count(stats.archive_files_read, "file"));
    }
    stats.indexes.iter().fold(text, |text, index| format!("{text}; used the index {index}"))
}

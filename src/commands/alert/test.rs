//! `alert test`: replays a file through the code that judges a live graph.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use epochring_intake::file::Plan;
use epochring_intake::{Event, Limits, TimeReader};
use epochring_monitoring::alert::{Condition, LEARNING_POINTS};
use epochring_monitoring::graph::show_value;
use epochring_protocol::time;
use epochring_service::output;
use epochring_shipper::event_file;
use epochring_shipper::import::Source;
use serde_json::{Map, Value, json};

use super::ConditionFlags;
use crate::commands::file_flags::FileFlags;
use crate::commands::print;

const ROWS_MAX: usize = 20_000_000;
const SKIPPED_SHOWN_MAX: u64 = 5;

const TIME_NAMES: [&str; 5] = ["timestamp", "time", "datetime", "date", "epoch"];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A table with the columns `timestamp` and `value`, or - for standard input. Each row is a slot
    #[arg(value_name = "FILE")]
    path: PathBuf,

    #[command(flatten)]
    condition: ConditionFlags,

    /// The column of the values [default: `value`, or the only other one]
    #[arg(long, value_name = "NAME")]
    value: Option<String>,

    /// Print each alert as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten, next_help_heading = "Files")]
    file: FileFlags,
}

/// Blocks.
pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let (mut rows, skipped) = read(&args)?;
    rows.sort_by_key(|(second, _)| *second);
    let mut spacings = Vec::from_iter(rows.windows(2).map(|pair| pair[1].0 - pair[0].0));
    spacings.sort_unstable();
    let every = spacings.get(spacings.len() / 2).map_or(1, |usual| (*usual).max(1));
    let slot = Some(every).filter(|it| *it > 1 || args.condition.anomaly);
    let alert = args.condition.alert(String::new(), slot);
    alert.check()?;

    let changes = alert.replay(&rows);
    for pair in changes.chunks(2) {
        let (fired, value) = (time::show(pair[0].time), pair[0].value);
        let resolved = pair.get(1).map(|it| time::show(it.time));
        if args.json {
            output::json(&json!({ "time": fired, "value": value, "resolved": resolved }))?;
        } else {
            let value = value.map_or("no data".into(), show_value);
            let end = resolved.map_or("not resolved".into(), |time| format!("resolved at {time}"));
            output::line(format_args!("{fired}  {value}, {end}"))?;
        }
    }
    let alerts = output::count(changes.len().div_ceil(2) as u64, "alert");
    let (count, every) = (output::count(rows.len() as u64, "row"), time::show_length(every));
    let skipped = if skipped > 0 { format!("; {skipped} more skipped") } else { String::new() };
    output::note(format_args!("{alerts} in {count}, {every} apart{skipped}"));
    if alert.condition == Condition::Anomaly && rows.len() <= LEARNING_POINTS {
        output::note(format!("none was judged, since it learns from the first {LEARNING_POINTS}"));
    }
    Ok(())
}

/// The seconds and the values, and how many rows had none.
fn read(args: &Args) -> anyhow::Result<(Vec<(u64, f64)>, u64)> {
    let mut source = Source::open(&args.path)?;
    let (name, written) = (source.name.clone(), source.written);
    let mut options = args.file.options(written, Limits::default())?;
    let mut columns = Columns {
        time: options.time_field.take(),
        value: args.value.clone(),
        times: TimeReader::new(options.times.clone(), written),
    };
    let plan = Plan::detect(&name, source.read(false)?, options);
    let plan = plan.with_context(|| {
        format!("cannot read {name} (with no header, give --format csv --columns timestamp,value)")
    })?;
    let (mut rows, mut skipped) = (Vec::new(), 0);
    let read = plan.read(source.read(true)?, |item| {
        ensure!(rows.len() < ROWS_MAX, "{name} has over {ROWS_MAX} rows");
        let row = match item.decoded {
            Ok(event) => columns.pick(&event).with_context(|| format!("cannot use {name}"))?,
            Err(rejection) => Err(rejection.reason.to_string()),
        };
        match row {
            Ok(row) => rows.push(row),
            Err(cause) => {
                skipped += 1;
                if skipped <= SKIPPED_SHOWN_MAX {
                    print::note(format_args!("{name}, {}: {cause}", item.place));
                }
            }
        }
        Ok(())
    });
    read.map_err(|error| event_file::blame(error, &name))?;
    ensure!(!rows.is_empty(), "{name} has no row with a time and a number");
    Ok((rows, skipped))
}

struct Columns {
    time: Option<String>,
    value: Option<String>,
    times: TimeReader,
}

impl Columns {
    /// The outer error stops the whole file. The inner one only skips this row.
    fn pick(&mut self, event: &Event<'_>) -> anyhow::Result<Result<(u64, f64), String>> {
        let json = event_file::to_json(event.bytes)?;
        let Ok(row) = serde_json::from_slice::<Map<String, Value>>(&json) else {
            return Ok(Err("it has a number that is out of range".into()));
        };
        let named =
            |name: &str| row.keys().find(|it| it.trim().eq_ignore_ascii_case(name)).cloned();
        let all = || output::printable(&Vec::from_iter(row.keys().cloned()).join(", "));
        let Some(time) = self.time.clone().or_else(|| TIME_NAMES.into_iter().find_map(named))
        else {
            bail!(
                "no column is called timestamp; pick one of {} with --time-field, or name them with --columns",
                all()
            );
        };
        let only_other = || row.keys().find(|name| **name != time && row.len() == 2).cloned();
        let Some(value) = self.value.clone().or_else(|| named("value")).or_else(only_other) else {
            bail!("no column is called value; pick one of {} with --value", all());
        };
        let text = |name: &String| match row.get(name) {
            Some(Value::String(text)) => text.trim().to_owned(),
            cell => cell.filter(|cell| !cell.is_null()).map(Value::to_string).unwrap_or_default(),
        };
        let second = self.times.read(&text(&time)).map_err(|reason| reason.to_string());
        let number = parse_number(&text(&value));
        let number = number.ok_or_else(|| format!("its {value} is no number"));
        (self.time, self.value) = (Some(time), Some(value));
        Ok(second.and_then(|second| Ok((second.as_second().try_into().unwrap_or(0), number?))))
    }
}

/// A column is read as text if any cell is not a number. `1,234` is ambiguous, so it is refused.
fn parse_number(text: &str) -> Option<f64> {
    let has_decimal_comma = text.split_once(',').is_some_and(|(_, fraction)| fraction.len() != 3);
    let text = if has_decimal_comma { text.replacen(',', ".", 1) } else { text.to_owned() };
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

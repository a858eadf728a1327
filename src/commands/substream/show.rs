//! `substream list` and `substream show`

use std::time::Duration;

use bytesize::ByteSize;
use epochring_monitoring::cluster::{ClusterClient, substream_totals};
use epochring_protocol::status::{CompanionStatus, Counts, Problem, SubstreamStats};
use epochring_protocol::time;
use epochring_service::output;
use epochring_substreams::{Definition, History, Program};
use serde_json::json;

use super::open;
use crate::commands::{ReportFlags, print};

const LISTED_PROGRAM_CHARS_MAX: usize = 100;

fn program_of(definition: &Definition) -> String {
    match &definition.program {
        Program::Jq(code) => code.clone(),
        Program::Wasm(digest) => format!("wasm sha256:{digest}"),
        Program::Command(name) => format!("command {name}"),
    }
}

pub(super) async fn list(flags: &ReportFlags) -> anyhow::Result<()> {
    let (_, registry) = open(&flags.cluster).await?;
    let histories = registry.histories().flat_map(|it| it.inspect_err(|error| output::note(error)));
    let histories: Vec<History> = histories.collect();
    if flags.json {
        return output::json(&histories);
    }
    let row = |history: &History| {
        let (version, definition) = (history.latest().id.number, &history.latest().definition);
        let mut program = Vec::from_iter(program_of(definition).split_whitespace()).join(" ");
        if let Some((end, _)) = program.char_indices().nth(LISTED_PROGRAM_CHARS_MAX) {
            program.replace_range(end.., "…");
        }
        let (per, filter) = (definition.per.name().into(), definition.describe_events());
        [history.name().into(), version.to_string(), per, filter, program]
    };
    let if_empty = "there are no substreams; add one with `epochring substream add`";
    let heading = ["NAME", "VERSION", "PER", "EVENTS", "PROGRAM"];
    print::list(heading, histories.iter().map(row), if_empty)
}

pub(super) async fn show(name: &str, flags: &ReportFlags) -> anyhow::Result<()> {
    let history = open(&flags.cluster).await?.1.history(name)?;
    let reports = ClusterClient::default().companions(&flags.cluster.cluster).await?;
    let stats =
        substream_totals(reports.iter().map(|it| &it.companion)).remove(name).unwrap_or_default();
    let companions = Vec::from_iter(reports.iter().filter_map(|report| report.companion.up()));
    let asked = history.latest().definition.limits;
    let limits = CompanionStatus::lowest_limits(companions.iter().copied(), asked);
    if flags.json {
        return output::json(&json!({
            "name": name,
            "versions": history.versions(),
            "backfills": history.backfills(),
            "limits": limits,
            "companions": companions.len(),
            "stats": stats,
        }));
    }
    print_versions(&history)?;
    output::line(format_args!("\nOn {} of {} companions:", companions.len(), reports.len()))?;
    if companions.is_empty() {
        return output::line(
            "    its state is unknown, and no results are stored until one answers",
        );
    }
    let mut rows = vec![("state", state_of(&stats))];
    rows.extend(limits.map(|limits| ("limits", limits.describe())));
    let own = |it: &CompanionStatus| it.substreams.values().map(|stats| stats.waiting).sum();
    let shared: u64 = companions.iter().map(|it| it.chunks_waiting.saturating_sub(own(it))).sum();
    if shared > 0 {
        let chunks = output::count(shared, "chunk");
        rows.push(("", format!("{chunks} in the queue that all substreams share")));
    }
    if stats.missing > 0 {
        let results = output::count(stats.missing, "result");
        rows.push(("missing", format!("{results} to be filled in")));
    }
    rows.push(("shed", stats.shed.to_string()));
    rows.extend(problem_rows("last shed", &stats.last_shed));
    rows.extend(problem_rows("last error", &stats.last_error));
    print::details(rows)?;
    output::line("")?;
    print_counts(&stats)
}

fn print_versions(history: &History) -> anyhow::Result<()> {
    for version in history.versions() {
        let (name, number, definition) = (history.name(), version.id.number, &version.definition);
        let (from, per) = (time::show(version.from), definition.per.name());
        let mut title = format!(
            "{name} version {number}, from {from}, per {per}, on {}",
            definition.describe_events()
        );
        if !definition.limits.is_empty() {
            title += &format!(", asking for {}", definition.limits.describe());
        }
        output::line(output::printable(&title))?;
        for line in program_of(definition).lines() {
            output::line(format_args!("    {}", output::printable(&line.replace('\t', "    "))))?;
        }
        for backfill in history.backfills().iter().filter(|it| it.version == version.id) {
            let from =
                if backfill.from == 0 { "the start".into() } else { time::show(backfill.from) };
            let until = time::show(backfill.until);
            output::line(format_args!("  by a backfill, also from {from} until {until}"))?;
        }
    }
    Ok(())
}

fn state_of(stats: &SubstreamStats) -> String {
    let [paused, isolated] =
        [stats.paused, stats.isolated].map(|it| output::count(it, "companion"));
    let (waiting, seconds) = (output::count(stats.waiting, "chunk"), stats.pause_seconds);
    match (stats.paused, stats.isolated) {
        (0, 0) if stats.waiting == 0 => "running".into(),
        (0, 0) => format!("running, with {waiting} waiting"),
        (0, _) => {
            format!("slow or failing, so it is isolated on {isolated}, with {waiting} waiting")
        }
        _ => format!("paused on {paused} for up to {seconds} s more, as it keeps failing"),
    }
}

fn problem_rows(label: &'static str, problem: &Option<Problem>) -> Vec<(&'static str, String)> {
    let Some(Problem { at, chunk, message, event }) = problem else { return Vec::new() };
    let place = format!("at {}, in chunk {chunk}", time::show(*at));
    let event = event.as_ref().map(|event| ("", format!("on {event}")));
    [(label, message.clone())].into_iter().chain(event).chain([("", place)]).collect()
}

fn print_counts(stats: &SubstreamStats) -> anyhow::Result<()> {
    type Line = (&'static str, fn(&Counts) -> u64, fn(f64) -> String);
    let number = |amount: f64| format!("{}", (amount * 10.0).round() / 10.0);
    let size = |bytes: f64| ByteSize(bytes as u64).display().si().to_string();
    let time = |micros: f64| format!("{:.1?}", Duration::from_micros(micros as u64));
    let lines: [Line; 8] = [
        ("chunks", |it| it.chunks, number),
        ("events in", |it| it.events, number),
        ("values out", |it| it.values, number),
        ("errors", |it| it.errors, number),
        ("bytes in", |it| it.bytes_in, size),
        ("bytes out", |it| it.bytes_out, size),
        ("bytes stored", |it| it.bytes_stored, size),
        ("CPU", |it| it.cpu_micros, time),
    ];
    let row = |(label, count, show): Line| {
        let rate = count(&stats.recent) as f64 / stats.recent_seconds.max(1) as f64;
        [format!("    {label}"), show(count(&stats.total) as f64), show(rate)]
    };
    print::table(["", "since they started", "a second, in the last minute"], lines.map(row))
}

//! `epochring index`

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use bytesize::ByteSize;
use epochring_blob::search::{FieldPath, Index};
use epochring_blob::{NAME_RULE, bucket, is_plain_name, registry};
use epochring_protocol::time;
use epochring_runtime::clock;
use epochring_service::output;
use epochring_store::blocks::Blocks;
use epochring_store::search::{self, Coverage, ListFields, Search};
use epochring_store::{Put, StoreError};
use indicatif::ProgressBar;
use serde::Serialize;

use super::{ClusterFlag, ReportFlags, Target, print};

/// Each index costs every node CPU, and memory for its newest part.
const INDEXES_MAX: usize = 32;
const FIELDS_MAX: usize = 8;

/// How far the nodes' clocks may be behind this one.
const SKEW_SECONDS: u64 = 1;

const EXAMPLES: &str = "Examples:
  epochring index add jobs --type job --fields jobid --backfill
  epochring index add queues --type job --fields partition,state,submit

SQL uses an index where a query sets its first fields equal to something. The field after those
may have a range.";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add an index, which covers what is stored from now on
    #[command(after_help = EXAMPLES)]
    Add(AddArgs),
    /// Make an index cover all that is stored, and wait until it does
    Backfill(Target),
    /// List the indexes, and how much of each is built
    List(ReportFlags),
    /// Remove an index with its files
    Remove(Target),
}

#[derive(Debug, clap::Args)]
pub struct AddArgs {
    #[command(flatten)]
    target: Target,

    /// The type of the events
    #[arg(long = "type", value_name = "TYPE")]
    kind: String,

    /// Paths such as repo.name. A dot inside a key is escaped, as in k8s\.pod
    #[arg(long, value_name = "FIELD[,FIELD]", value_delimiter = ',', required = true)]
    fields: Vec<String>,

    /// Cover what is stored already too, and wait until it does
    #[arg(long)]
    backfill: bool,
}

#[derive(Serialize)]
struct Listed {
    name: String,
    #[serde(rename = "type")]
    kind: String,
    fields: Vec<String>,
    since: u64,
    #[serde(flatten)]
    coverage: Coverage,
}

type Indexes = BTreeMap<String, Result<Index, StoreError>>;

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(args) => add(args).await,
        Command::Backfill(Target { name, cluster }) => {
            let (store, mut all) = open(&cluster).await?;
            backfill(store, &name, all.remove(&name).ok_or_else(|| missing(&name))??).await
        }
        Command::List(flags) => list(&flags).await,
        Command::Remove(Target { name, cluster }) => {
            let (store, all) = open(&cluster).await?;
            ensure!(all.contains_key(&name), missing(&name));
            store.delete_many(bucket::REGISTRY, &[key(&name)]).await?;
            output::note(format_args!("removed {name}"));
            Ok(())
        }
    }
}

async fn open(cluster: &ClusterFlag) -> anyhow::Result<(Arc<dyn Search>, Indexes)> {
    let store = search::open(&cluster.cluster)?;
    ensure!(store.capabilities().indexes, "only a ring's nodes keep indexes; SQL here scans");
    let all = store.indexes().await?;
    Ok((store, all))
}

fn key(name: &str) -> String {
    format!("{}:{name}", registry::INDEX)
}

fn missing(name: &str) -> anyhow::Error {
    anyhow!("there is no index {name:?}; `epochring index list` lists them")
}

async fn define(store: &dyn Search, name: &str, index: &Index) -> Result<(), StoreError> {
    store.put_many(vec![Put::new(bucket::REGISTRY, key(name), index.encode())]).await
}

async fn add(AddArgs { target, kind, fields, backfill: is_whole }: AddArgs) -> anyhow::Result<()> {
    let name = &target.name;
    ensure!(is_plain_name(name), "{name:?} cannot name an index; use {NAME_RULE}");
    ensure!(fields.len() <= FIELDS_MAX, "an index has at most {FIELDS_MAX} fields");
    let fields = fields.iter().map(|field| parse_field(field)).collect::<Result<_, _>>()?;
    let mut index = Index { kind, fields, since: clock::second() - SKEW_SECONDS };

    let (store, mut all) = open(&target.cluster).await?;
    let before = all.remove(name).and_then(Result::ok);
    ensure!(all.len() < INDEXES_MAX, "a cluster has at most {INDEXES_MAX} indexes; remove one");
    let verb = match before {
        Some(before) if (&before.kind, &before.fields) == (&index.kind, &index.fields) => {
            index = before;
            "unchanged"
        }
        Some(_) => "replaced",
        None => "added",
    };
    define(&*store, name, &index).await?;
    print::note(format_args!("{name} is {verb}: {index}"));
    if is_whole {
        return backfill(store, name, index).await;
    }
    if store.build(index).await?.segments_left_out > 0 {
        output::note(format_args!("to cover the past too: epochring index backfill {name}"));
    }
    Ok(())
}

/// A field is named as SQL names it.
fn parse_field(name: &str) -> anyhow::Result<FieldPath> {
    let is_tag = ["_time", "epoch", "dc", "type", "subtype"].contains(&name);
    ensure!(!is_tag, "{name} is a tag, and needs no index; an event's own field is _raw.{name}");
    ensure!(!name.is_empty(), "a field's name is empty");
    Ok(name.strip_prefix("_raw.").unwrap_or(name).into())
}

async fn backfill(store: Arc<dyn Search>, name: &str, index: Index) -> anyhow::Result<()> {
    let index = Index { since: 0, ..index };
    define(&*store, name, &index).await?;
    let progress = ProgressBar::new_spinner();
    // The nodes go on by themselves if this is stopped.
    let coverage = loop {
        let coverage = store.build(index.clone()).await?;
        if coverage.segments_waiting == 0 {
            break coverage;
        }
        progress
            .set_message(format!("{} to go", output::count(coverage.segments_waiting, "segment")));
    };
    progress.finish_and_clear();
    let entries = coverage.entries;
    output::note(format_args!("{name} is built, with {entries} entries over all copies"));

    let asked = ListFields { types: vec![index.kind.clone()], epochs: 0..u64::MAX };
    let mut by_type = Blocks::new(store.clone()).fields(&*store, asked).await?;
    let stored = by_type.remove(&index.kind).unwrap_or_default();
    for field in index.fields.iter().filter(|field| stored.kinds_at(field).is_none()) {
        print::note(format!("no stored event of the type {} has the field {field}", index.kind));
    }
    Ok(())
}

async fn list(flags: &ReportFlags) -> anyhow::Result<()> {
    let (store, mut all) = (search::open(&flags.cluster.cluster)?, Vec::new());
    for (name, index) in store.indexes().await? {
        let Ok(index) = index.inspect_err(|error| output::note(error)) else { continue };
        let fields = index.fields.iter().map(FieldPath::to_string).collect();
        let coverage = store.build(index.clone()).await?;
        all.push(Listed { name, kind: index.kind, fields, since: index.since, coverage });
    }
    if flags.json {
        return output::json(&all);
    }
    let row = |Listed { name, kind, fields, since, coverage }| {
        let state = match (coverage.segments_waiting, coverage.segments_left_out) {
            (0, 0) => "covers all".into(),
            (0, _) => format!("covers what was stored since {}", time::show(since)),
            (waiting, _) => format!("building, {} to go", output::count(waiting, "segment")),
        };
        let (entries, size) = (coverage.entries.to_string(), ByteSize(coverage.file_bytes));
        [name, kind, fields.join(","), entries, size.to_string(), state]
    };
    let heading = ["NAME", "TYPE", "FIELDS", "ENTRIES", "ON DISK", "STATE"];
    let if_empty = "there are no indexes; add one with `epochring index add`";
    print::list(heading, all.into_iter().map(row), if_empty)
}

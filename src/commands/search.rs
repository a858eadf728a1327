//! `epochring search`

use std::collections::{HashSet, VecDeque};
use std::io::IsTerminal;
use std::time::Duration;

use epochring_consumer_lib::{
    Client, Context, Counts, Error, Hit, HitId, Query, SOURCE_FIELDS, Search, WorkerSettings,
};
use epochring_monitoring::{Source, json};
use epochring_protocol::time;
use epochring_service::output;
use serde_json::json;

use super::selection::Gaps;
use super::{ClusterFlag, CommandsFlag, FilterFlags, RangeFlags, print};

const HELP: &str = r#"Queries:
  timeout                    a whole word, in any value and in any letter case
  "timed out"   time*        a phrase; the start of a word
  10.0.0.7   /api/cart       an address, a path, an e-mail or an id, as it is typed
  status:500   user.name:bo  words in one field
  path="/"   user:*          a whole value; a field that is there
  ms>=500   ms:100..200      numbers
  /time(d )?out/             a regular expression
  a b   a OR b   -a   (…)    all of them; any; not, also as NOT a; a group

Examples:
  epochring search 'timeout status>=500' --from 1h
  epochring search panic --limit 1 --context 20
  epochring search 'status:404' --top path

A time T is Unix seconds, RFC 3339, a date (UTC), `now`, or an age such as 5m."#;

const TOP_USUAL: u64 = 10;

/// Contexts overlap only among neighbours, so only this many printed events are remembered.
const PRINTED_REMEMBERED_MAX: usize = 100_000;

#[derive(Debug, clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    /// What to find. Put it in single quotes for the shell. `*` finds everything
    #[arg(allow_hyphen_values = true, value_parser = not_a_flag)]
    query: String,
    /// Words that the shell has split off the query.
    #[arg(hide = true)]
    more: Vec<String>,
    #[command(flatten)]
    range: RangeFlags,
    /// Search this substream's results instead of the events
    #[arg(long, value_name = "NAME")]
    substream: Option<String>,
    #[command(flatten)]
    filter: FilterFlags,
    /// Stop after this many hits [default: all; with --top, 10 values]
    #[arg(long, value_name = "N", conflicts_with_all = ["count", "every"])]
    limit: Option<u64>,
    /// Print only the number of hits
    #[arg(long, conflicts_with_all = ["top", "context", "tags"])]
    count: bool,
    /// Print the number of hits in each slot of this length that has any, such as 1h
    #[arg(long, value_name = "TIME", value_parser = parse_slot, conflicts_with_all = ["top", "context", "tags"])]
    every: Option<u64>,
    /// Print the most frequent values of this field among the hits
    #[arg(long, value_name = "FIELD", conflicts_with_all = ["context", "tags"])]
    top: Option<String>,
    /// Also print this many events from the same source before and after each hit
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..=Context::COUNT_MAX))]
    context: Option<u64>,
    /// The fields that name an event's source, beside its DC, type and subtype. '' is none
    #[arg(long, value_name = "FIELD,...", value_delimiter = ',', requires = "context", default_values = SOURCE_FIELDS)]
    source: Vec<String>,
    /// Print each event inside an object with its id, its epoch and its other tags
    #[arg(long)]
    tags: bool,
    /// Give up after searching for this long
    #[arg(long, value_name = "TIME", value_parser = time::parse_duration, default_value = "10m")]
    timeout: Duration,
    #[command(flatten)]
    commands: CommandsFlag,
    #[command(flatten)]
    cluster: ClusterFlag,
}

/// A query may start with a minus, so a misspelt flag would otherwise be searched for.
pub(super) fn not_a_flag(text: &str) -> Result<String, String> {
    match text.starts_with("--") {
        true => Err(format!("there is no such flag; to find it as text, write '\"{text}\"'")),
        false => Ok(text.to_owned()),
    }
}

fn parse_slot(text: &str) -> Result<u64, String> {
    Some(time::parse_length(text)?).filter(|&it| it > 0).ok_or("a slot is at least 1s".into())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let text = args.more.iter().fold(args.query.clone(), |text, word| text + " " + word);
    let (query, mut workers) = (text.parse::<Query>()?, WorkerSettings::default());
    workers.commands.clone_from(&args.commands.commands);
    let client = Client::new(&args.cluster.cluster)?.workers(workers);
    let selection = Source::new(args.substream.clone(), args.filter.clone().into()).select(&client);
    let search =
        selection.matching(query.clone()).search(args.range.epochs()?).timeout(args.timeout);
    if let Some(field) = &args.top {
        let top = search.top(field, args.limit.unwrap_or(TOP_USUAL) as usize).await?;
        for (value, count) in &top.values {
            output::line(format_args!(r#"{{"value":{value},"count":{count}}}"#))?;
        }
        if top.error_max > 0 {
            output::note(format_args!(
                "{field} has too many values to count each; a count may be up to {} too low",
                top.error_max
            ));
        } else if top.values.is_empty() && top.total.hits > 0 {
            print::note(format_args!(
                "none of the {} has a value at {field}",
                output::count(top.total.hits, "hit")
            ));
        }
        ensure_whole(&top.total)
    } else if args.every.is_some() {
        let histogram = search.histogram(args.every).await?;
        for &(epoch, count) in &histogram.slots {
            output::line(json!({ "time": time::show(epoch), "epoch": epoch, "count": count }))?;
        }
        ensure_whole(&histogram.total)
    } else if args.count {
        let counts = search.count().await?;
        output::line(counts.hits)?;
        ensure_whole(&counts)
    } else {
        print_hits(search, &query, &args).await
    }
}

fn ensure_whole(counts: &Counts) -> anyhow::Result<()> {
    let mut gaps = Gaps::default();
    counts.gaps.iter().for_each(|gap| gaps.add(gap));
    gaps.ensure_none("the count")
}

async fn print_hits(search: Search, query: &Query, args: &Args) -> anyhow::Result<()> {
    let (mut hits, mut gaps) =
        (search.clone().limit(args.limit.unwrap_or(u64::MAX)).hits(), Gaps::default());
    let (mut printed, mut has_hits) = (Printed::default(), false);
    let source = Vec::from_iter(args.source.iter().filter(|field| !field.is_empty()));
    let write = |hit: &Hit, lines: &mut Vec<u8>| match args.tags {
        true => json::write_hit(hit, lines),
        false => lines.extend(hit.json().bytes().chain([b'\n'])),
    };
    loop {
        let found = tokio::select! {
            biased;
            found = hits.next_some() => found,
            closed = output::closed() => return Err(closed.into()),
        };
        let (Some(found), mut lines) = (found, Vec::new()) else { break };
        for hit in found? {
            has_hits |= hit.is_ok();
            match (hit, args.context) {
                (Err(gap), _) => gaps.add(&gap),
                (Ok(hit), None | Some(0)) => write(&hit, &mut lines),
                (Ok(hit), Some(count)) => {
                    let around = match search.context(hit.id(), count, &source).await {
                        Err(Error::Gap(gap)) => (gaps.add(&gap), None).1,
                        around => around?,
                    };
                    around.iter().flat_map(|it| &it.gaps).for_each(|gap| gaps.add(gap));
                    let around = around.map_or(vec![hit], |it| it.hits);
                    around
                        .iter()
                        .filter(|it| printed.insert(it.id()))
                        .for_each(|it| write(it, &mut lines));
                    output::bytes(&std::mem::take(&mut lines))?;
                }
            }
        }
        output::bytes(&lines)?;
    }
    if !has_hits && gaps.count == 0 && args.limit != Some(0) && std::io::stderr().is_terminal() {
        print::note(match query.fields().first() {
            Some(field) => format!(
                "no hits; to see which values the field {field} has, search * with --top {field}"
            ),
            None => "no hits; only whole words match, so for the start of one add *".into(),
        });
    }
    gaps.ensure_none("the output")
}

/// The events that were printed last.
#[derive(Default)]
struct Printed {
    ids: HashSet<HitId>,
    in_order: VecDeque<HitId>,
}

impl Printed {
    /// Whether it is new.
    fn insert(&mut self, id: &HitId) -> bool {
        let is_new = self.ids.insert(id.clone());
        self.in_order.extend(is_new.then(|| id.clone()));
        if self.in_order.len() > PRINTED_REMEMBERED_MAX
            && let Some(oldest) = self.in_order.pop_front()
        {
            self.ids.remove(&oldest);
        }
        is_new
    }
}

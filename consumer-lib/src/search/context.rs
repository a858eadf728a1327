//! The events around a hit, from the same source.

use epochring_blob::query::quote;
use epochring_blob::{Table, TagFilter, Tags, query::count_values};

use super::{Hit, HitId, Search};
use crate::{Error, Gap, Query};

/// The fields that usually say where an event came from.
pub const SOURCE_FIELDS: [&str; 7] =
    ["host", "hostname", "service", "app", "pod", "container", "file"];

/// A source that has fallen silent must not make the search go through all that is stored.
const REACH_SECONDS: u64 = 86_400;

/// A longer value names no source, and would not fit a query.
const VALUE_BYTES_MAX: usize = 1024;

/// A hit with its neighbours.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Context {
    /// What they have in common beside their tags, as a query.
    pub source: Query,
    /// Newest first, with the hit in its place.
    pub hits: Vec<Hit>,
    /// The parts that could not be read, which may hide nearer neighbours.
    pub gaps: Vec<Gap>,
}

impl Context {
    /// The most events on each side of a hit.
    pub const COUNT_MAX: u64 = 1000;
}

impl Search {
    /// Up to `count` events on each side of a hit, whatever the query and the range, and within a day
    /// of it. They have its DC, type and subtype, and its value in each of `source_fields` that it has.
    /// `None` if the hit is not stored.
    pub async fn context(
        &self,
        id: &HitId,
        count: u64,
        source_fields: &[impl AsRef<str>],
    ) -> Result<Option<Context>, Error> {
        let Tags { epoch, dc, kind, subtype } = id.key.tags().clone();
        let mut around = Self { query: Query::default(), ..self.clone() };
        around.selection.filter =
            TagFilter { dcs: vec![dc], types: vec![kind], subtypes: vec![subtype] };
        let (mut gaps, next) = (Vec::new(), HitId { row: id.row + 1, ..id.clone() });
        let own = Self { epochs: epoch..epoch + 1, ..around.clone() }.before(next).limit(1);
        let Some(hit) = all_of(own, &mut gaps).await?.pop().filter(|hit| hit.id() == id) else {
            return gaps.pop().map_or(Ok(None), |gap| Err(gap.into()));
        };

        let source = source_of(&hit, source_fields)?;
        let epochs = epoch.saturating_sub(REACH_SECONDS)..epoch + REACH_SECONDS + 1;
        let around =
            Self { query: source.clone(), epochs, ..around }.limit(count.min(Context::COUNT_MAX));
        let mut hits = all_of(around.clone().after(id.clone()), &mut gaps).await?;
        hits.reverse();
        hits.push(hit);
        hits.extend(all_of(around.before(id.clone()), &mut gaps).await?);
        Ok(Some(Context { source, hits, gaps }))
    }
}

async fn all_of(search: Search, gaps: &mut Vec<Gap>) -> Result<Vec<Hit>, Error> {
    let (mut hits, mut all) = (search.hits(), Vec::new());
    while let Some(hit) = hits.next().await {
        match hit {
            // Nobody has asked for the range that these reach into.
            Err(Error::Gap(gap)) if gap.is_expired() || gaps.contains(&gap) => {}
            Err(Error::Gap(gap)) => gaps.push(gap),
            hit => all.push(hit?),
        }
    }
    Ok(all)
}

fn source_of(hit: &Hit, fields: &[impl AsRef<str>]) -> Result<Query, Error> {
    let unfit = |error: &dyn std::fmt::Display| {
        Error::Other(format!("cannot tell the source of {}: {error}", hit.id()))
    };
    let (mut table, mut terms) =
        (Table::of_lines(hit.json().as_bytes()).map_err(|it| unfit(&it))?, Vec::new());
    for field in fields.iter().map(AsRef::as_ref) {
        let mut values = count_values(field, &mut table, &[], &[true]).map_err(|it| unfit(&it))?;
        values.sort_unstable();
        let Some((json, _)) = values.first().filter(|it| it.0.len() <= VALUE_BYTES_MAX) else {
            continue;
        };
        let value = serde_json::from_slice(json).map(|text: String| quote(&text));
        let is_plain = field.starts_with(char::is_alphabetic)
            && field.chars().all(|it| it.is_alphanumeric() || "_.".contains(it));
        let name = if is_plain { field.to_owned() } else { quote(field) };
        terms.push(value.map_or_else(
            |_| format!("{name}=={}", String::from_utf8_lossy(json)),
            |text| format!("{name}={text}"),
        ));
    }
    terms.join(" ").parse().map_err(|it| unfit(&it))
}

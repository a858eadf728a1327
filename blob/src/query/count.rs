//! Counts the values that a field has in some rows.

use foldhash::HashMap;

use super::TaggedRows;
use super::scalar::{Field, Way};
use crate::columns::{Columns, ROOT};
use crate::msgpack::{self, Token};
use crate::table::Contents;
use crate::{Result, Table, json_form};

type Counts = HashMap<Vec<u8>, u64>;

/// Each scalar of a field as JSON, with the number of chosen rows that have it. The items of an array
/// count one by one. `type`, `subtype` and `dc` are the tags.
pub fn count_values(
    field: &str,
    table: &mut Table<'_>,
    chunks: &[TaggedRows<'_>],
    chosen: &[bool],
) -> Result<Vec<(Vec<u8>, u64)>> {
    let (Field { name, tag }, mut counts) = (Field::new(field), Counts::default());
    let way = Way { rest: Some(&name), enters_maps: false };
    match (tag, table.contents()) {
        (Some(tag), _) => {
            for (tags, rows) in chunks {
                let rows = chosen.get(rows.clone()).unwrap_or_default().iter().filter(|it| **it);
                *counts.entry(as_json(Token::Str(tag(tags).as_bytes()))).or_default() +=
                    rows.count() as u64;
            }
        }
        (None, Contents::Columns(columns)) => add_column(columns, ROOT, way, chosen, &mut counts)?,
        (None, Contents::Rows(rows)) => {
            for row in (0..rows.events()).filter(|&row| chosen[row]) {
                add(rows.get(row).unwrap_or_default(), way, 1, &mut counts)?;
            }
        }
    }
    Ok(counts.into_iter().filter(|(_, count)| *count > 0).collect())
}

fn as_json(scalar: Token<'_>) -> Vec<u8> {
    let mut json = Vec::new();
    json_form::write_scalar(scalar, &mut json);
    json
}

fn add(value: &[u8], way: Way<'_>, times: u64, counts: &mut Counts) -> Result<()> {
    let mut found = Vec::new();
    way.any(value, &mut |token, _| {
        found.extend((!matches!(token, Token::Array(_) | Token::Map(_))).then(|| as_json(token)));
        false
    })?;
    // Binary data prints as an object.
    found.retain(|json| !json.starts_with(b"{"));
    found.sort_unstable();
    found.dedup();
    found.into_iter().for_each(|json| *counts.entry(json).or_default() += times);
    Ok(())
}

/// `chosen` has a flag for each value of the column.
fn add_column(
    columns: &mut Columns<'_>,
    id: usize,
    way: Way<'_>,
    chosen: &[bool],
    counts: &mut Counts,
) -> Result<()> {
    let column = columns.column(id)?;
    let mut uses = vec![0; column.entries()];
    column
        .codes
        .iter()
        .zip(chosen)
        .for_each(|(&code, &is_chosen)| uses[code as usize] += u64::from(is_chosen));
    for (entry, uses) in uses.into_iter().enumerate().filter(|(_, uses)| *uses > 0) {
        if !(column.is_spread() && msgpack::is_map(column.entry(entry))) {
            add(column.entry(entry), way, uses, counts)?;
        }
    }
    for member in columns.members(id).to_vec() {
        let Some(way) = way.through(columns.key(member).as_bytes()) else { continue };
        let holders = columns.holders(id, member)?;
        let inner =
            holders.map(|places| Vec::from_iter(places.iter().map(|&at| chosen[at as usize])));
        add_column(columns, member, way, inner.as_deref().unwrap_or(chosen), counts)?;
    }
    Ok(())
}

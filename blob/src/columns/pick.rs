//! Rebuilds a few events of many, and decodes only their values.

use super::decode::{Column, Columns};
use super::{ROOT, malformed};
use crate::msgpack::{self, Token};
use crate::{CHUNK_UNPACKED_BYTES_MAX, Result};

/// The values that the picked events have in one column.
struct Picked {
    column: std::rc::Rc<Column>,
    codes: std::vec::IntoIter<u32>,
}

/// Appends the events at some rows, which are in rising order, and calls `ended` with the length
/// after each.
pub(crate) fn pick(
    columns: &mut Columns<'_>,
    rows: &[u32],
    out: &mut Vec<u8>,
    mut ended: impl FnMut(usize),
) -> Result<()> {
    let mut picked = Vec::new();
    load(columns, ROOT, rows, &mut picked)?;
    for _ in rows {
        write(columns, ROOT, &mut picked, out)?;
        ended(out.len());
    }
    Ok(())
}

fn load(
    columns: &mut Columns<'_>,
    id: usize,
    wanted: &[u32],
    picked: &mut Vec<Option<Picked>>,
) -> Result<()> {
    let (column, codes) = if columns.is_spread(id) {
        let column = columns.column(id)?;
        let codes = Vec::from_iter(wanted.iter().map(|&at| column.codes[at as usize]));
        (column, codes)
    } else {
        let mut column = columns.decode(id, Some(wanted))?;
        let codes = std::mem::take(&mut column.codes);
        (column.into(), codes)
    };
    let mut entries = codes.clone();
    entries.sort_unstable();
    entries.dedup();
    let mut members =
        entries.iter().filter_map(|&it| column.shape(it as usize)).collect::<Vec<_>>().concat();
    members.sort_unstable();
    members.dedup();
    for member in members {
        let among = |holders: Vec<u32>| {
            Vec::from_iter(
                wanted.iter().filter_map(|at| Some(holders.binary_search(at).ok()? as u32)),
            )
        };
        let inner = columns.holders(id, member)?.map(among);
        load(columns, member, inner.as_deref().unwrap_or(wanted), picked)?;
    }
    picked.resize_with(picked.len().max(id + 1), || None);
    picked[id] = Some(Picked { column, codes: codes.into_iter() });
    Ok(())
}

fn write(
    columns: &Columns<'_>,
    id: usize,
    picked: &mut [Option<Picked>],
    out: &mut Vec<u8>,
) -> Result<()> {
    let next = |it: &mut Picked| Some((it.column.clone(), it.codes.next()? as usize));
    let next = picked[id].as_mut().and_then(next).filter(|_| out.len() <= CHUNK_UNPACKED_BYTES_MAX);
    let (column, entry) = next.ok_or_else(|| malformed("their values do not fit their shapes"))?;
    let Some(members) = column.shape(entry) else {
        out.extend_from_slice(column.entry(entry));
        return Ok(());
    };
    msgpack::write(out, Token::Map(members.len() as u32));
    members.iter().try_for_each(|&member| {
        msgpack::write(out, Token::Str(columns.key(member).as_bytes()));
        write(columns, member, picked, out)
    })
}

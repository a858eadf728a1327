//! Opens a body of columns, and decodes each column when it is first asked for.
//!
//! A valid checksum does not rule out a faulty writer. So every count and index is checked, and the
//! decoded columns together may not exceed the size in the chunk's header.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use super::directory::{ColumnMeta, Directory, Spelled};
use super::numbers::unzigzag;
use super::pages::PageReader;
use super::{COLUMNS_MAX, ROOT, SPREAD_DEPTH_MAX, Summary, codes, malformed};
use crate::envelope::Fields;
use crate::msgpack::{Reader, Token};
use crate::{Codec, FormatError, Result};

pub(crate) struct Columns<'a> {
    /// The decompressed directory, which an excerpt copies.
    pub(super) directory: Bytes,
    pub(super) metas: Vec<ColumnMeta>,
    /// The child columns of each column.
    members: Vec<Vec<usize>>,
    pub(super) pages: PageReader<'a>,
    decoded: Vec<Option<Rc<Column>>>,
    /// The entries of the columns that are not spelled, as far as they have been asked for.
    literals: Vec<Option<Entries>>,
    is_repeated: Vec<bool>,
    /// The size in the chunk's header.
    unpacked_bytes: u32,
    /// How much of the size in the chunk's header the columns decoded so far have left.
    bytes_left: u64,
}

/// A column's entries back to back, and where each starts and the last ends.
pub(crate) type Entries = (Bytes, Rc<[u32]>);

pub(crate) struct Column {
    /// The entries back to back, each a MessagePack value.
    pub bytes: Bytes,
    /// Where each entry starts, and where the last ends.
    bounds: Rc<[u32]>,
    /// The index of each value's entry.
    pub codes: Vec<u32>,
    /// In a spread column: for each entry that is a map, the columns of its members in order.
    shapes: Vec<Option<Vec<usize>>>,
}

impl Column {
    pub fn entries(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn is_spread(&self) -> bool {
        !self.shapes.is_empty()
    }

    #[inline]
    pub fn span(&self, entry: usize) -> Range<u32> {
        self.bounds[entry]..self.bounds[entry + 1]
    }

    pub fn spans(&self) -> impl Iterator<Item = Range<u32>> {
        self.bounds.windows(2).map(|pair| pair[0]..pair[1])
    }

    #[inline]
    pub fn entry(&self, entry: usize) -> &[u8] {
        &self.bytes[self.bounds[entry] as usize..self.bounds[entry + 1] as usize]
    }

    #[inline]
    pub fn shape(&self, entry: usize) -> Option<&[usize]> {
        self.shapes.get(entry)?.as_deref()
    }
}

impl<'a> Columns<'a> {
    /// In an excerpt, `kept` has a byte for each page, which is zero if that was left out.
    pub fn open(
        codec: Codec,
        (events, unpacked_bytes): (u32, u32),
        body: &'a [u8],
        kept: Option<&[u8]>,
    ) -> Result<Self> {
        let mut body = Fields(body);
        let (Directory { pages, columns: metas }, directory) = Directory::read(codec, &mut body)?;
        let root = metas.first().filter(|_| metas.len() <= COLUMNS_MAX);
        if root.is_none_or(|root| root.summary.values != events || !root.key.is_empty()) {
            return Err(malformed("they are not the events that the chunk counts"));
        }
        let (mut members, mut depths) = (vec![Vec::new(); metas.len()], vec![0]);
        for (id, meta) in metas.iter().enumerate().skip(1) {
            let parent = usize::from(meta.parent);
            if parent >= id || !metas[parent].is_spread || depths[parent] == SPREAD_DEPTH_MAX {
                return Err(malformed("the paths are no tree"));
            }
            members[parent].push(id);
            depths.push(depths[parent] + 1);
        }
        Ok(Self {
            directory,
            pages: PageReader::new(codec, &pages, body.0, kept.unwrap_or_default())?,
            decoded: vec![None; metas.len()],
            literals: vec![None; metas.len()],
            is_repeated: vec![false; metas.len()],
            unpacked_bytes,
            bytes_left: unpacked_bytes.into(),
            metas,
            members,
        })
    }

    pub fn key(&self, column: usize) -> &str {
        &self.metas[column].key
    }

    pub fn is_spread(&self, column: usize) -> bool {
        self.metas[column].is_spread
    }

    pub fn summary(&self, column: usize) -> &Summary {
        &self.metas[column].summary
    }

    pub fn members(&self, column: usize) -> &[usize] {
        &self.members[column]
    }

    pub fn unpacked_bytes(&self) -> usize {
        self.pages.unpacked_bytes()
    }

    /// The path and summary of each column but the root.
    pub fn summaries(&self) -> Vec<(Vec<String>, Summary)> {
        let mut all: Vec<(Vec<String>, Summary)> = Vec::new();
        for ColumnMeta { parent, key, summary, .. } in &self.metas[1..] {
            let above = usize::from(*parent).checked_sub(1).map_or(&[][..], |at| &all[at].0);
            all.push(([above, std::slice::from_ref(key)].concat(), summary.clone()));
        }
        all
    }

    /// Decodes a whole column, and checks that its children have as many values as its shapes need.
    pub fn column(&mut self, id: usize) -> Result<Rc<Column>> {
        if let Some(column) = &self.decoded[id] {
            return Ok(column.clone());
        }
        if u64::from(self.summary(id).values) > self.bytes_left {
            return Err(too_large());
        }
        let mut column = self.decode(id, None)?;
        if self.is_spread(id) {
            let mut named_by = vec![usize::MAX; self.members[id].len()];
            let shape = |entry| shape(&column, entry, &self.members[id], &mut named_by);
            column.shapes = (0..column.entries()).map(shape).collect::<Result<_, _>>()?;
        }
        self.account(id, &column)?;
        Ok(self.decoded[id].insert(Rc::new(column)).clone())
    }

    /// Decodes a column for some events only, which are in rising order. Returns `None` if that is
    /// not possible, or no cheaper than decoding all of it.
    pub fn partial_column(&mut self, id: usize, events: &[u32]) -> Result<Option<Column>> {
        let ColumnMeta { summary, entries, is_spread, .. } = &self.metas[id];
        let is_few = 2 * events.len() < (summary.values / 8).max(*entries) as usize;
        let is_worth_it = is_few && self.decoded[id].is_none();
        // An event's index is its value's index only if every event has a value.
        let is_whole = summary.values == self.metas[ROOT].summary.values;
        (is_worth_it && is_whole && !is_spread).then(|| self.decode(id, Some(events))).transpose()
    }

    /// Decodes a column, or only the `wanted` values of it, without reading its shapes.
    pub fn decode(&mut self, id: usize, wanted: Option<&[u32]>) -> Result<Column> {
        let codes = self.codes(id, wanted)?;
        let (bytes, bounds) = self.entries(id, wanted.map(|_| &codes[..]))?;
        Ok(Column { bounds, bytes, codes, shapes: Vec::new() })
    }

    /// The numbers of a column's values and of its entries, if they are within bounds.
    fn counts(&self, id: usize) -> Result<(usize, usize)> {
        let ColumnMeta { summary: Summary { values, .. }, entries, .. } = self.metas[id];
        let fits = values <= self.unpacked_bytes && entries <= values;
        fits.then_some((values as usize, entries as usize)).ok_or_else(too_large)
    }

    /// The entry of each value of a column, or of each `wanted` value.
    pub fn codes(&mut self, id: usize, wanted: Option<&[u32]>) -> Result<Vec<u32>> {
        let ((values, entries), meta) = (self.counts(id)?, &self.metas[id]);
        let stored = meta.codes.as_ref().map(|codes| codes.open(values, &mut self.pages));
        let codes = match (stored.transpose()?, wanted) {
            (Some(stored), Some(wanted)) => codes::places_at(&stored, entries, wanted),
            (Some(stored), None) => codes::places(&stored, entries),
            (None, Some(wanted)) => wanted.to_vec(),
            (None, None) => (0..values as u32).collect(),
        };
        // A fold without an early exit, so that it compiles to vector instructions.
        match codes.iter().fold(false, |is_beyond, &code| is_beyond | (code >= meta.entries)) {
            true => Err(malformed("a code has no entry")),
            false => Ok(codes),
        }
    }

    /// A column's entries. With `codes`, all others may be left empty.
    pub fn entries(&mut self, id: usize, codes: Option<&[u32]>) -> Result<Entries> {
        if let Some(known) = &self.literals[id] {
            return Ok(known.clone());
        }
        let ((_, entries), meta) = (self.counts(id)?, &self.metas[id]);
        let literals = self.pages.part(&meta.literals)?;
        let Some(spelled) = &meta.spelled else {
            let bounds = bounds(&literals, entries)?.into();
            return Ok(self.literals[id].insert((literals, bounds)).clone());
        };
        let numbers = spelled.numbers.open(entries, &mut self.pages)?.all();
        let mut is_wanted = vec![codes.is_none(); entries];
        codes.unwrap_or_default().iter().for_each(|&code| is_wanted[code as usize] = true);
        spell(spelled, (&numbers, &is_wanted), &literals, self.unpacked_bytes.into())
    }

    /// The values of a spread column that have a member, or `None` if all do. The member's column has
    /// one value for each.
    pub fn holders(&mut self, id: usize, member: usize) -> Result<Option<Vec<u32>>> {
        let column = self.column(id)?;
        if self.summary(member).values == self.summary(id).values {
            return Ok(None);
        }
        let has_it = |entry| column.shape(entry).is_some_and(|members| members.contains(&member));
        let has_it = Vec::from_iter((0..column.entries()).map(has_it));
        Ok(Some(
            (0..)
                .zip(&column.codes)
                .filter(|(_, code)| has_it[**code as usize])
                .map(|it| it.0)
                .collect(),
        ))
    }

    /// As [`column`](Self::column), but counts each use of an entry against the chunk's size.
    pub fn column_to_repeat(&mut self, id: usize) -> Result<Rc<Column>> {
        let column = self.column(id)?;
        if id != ROOT && !self.is_spread(id) && !std::mem::replace(&mut self.is_repeated[id], true)
        {
            let used: u64 =
                column.codes.iter().map(|&it| column.span(it as usize).len() as u64).sum();
            self.spend(used.saturating_sub(column.bytes.len() as u64))
                .inspect_err(|_| self.is_repeated[id] = false)?;
        }
        Ok(column)
    }

    /// Checks a column against the chunk's size, and its shapes against its members.
    fn account(&mut self, id: usize, column: &Column) -> Result<()> {
        let mut bytes = (column.codes.len() * self.key(id).len()) as u64;
        if id != ROOT && !self.is_spread(id) {
            return self.spend(bytes + column.bytes.len() as u64);
        }
        let (mut uses, mut expected) = (vec![0u64; column.entries()], vec![0; self.metas.len()]);
        match &mut uses[..] {
            [only] => *only = column.codes.len() as u64,
            uses => column.codes.iter().for_each(|&code| uses[code as usize] += 1),
        }
        for (entry, uses) in uses.into_iter().enumerate() {
            match column.shape(entry) {
                _ if uses == 0 => return Err(malformed("an entry is not used")),
                Some(members) => {
                    members.iter().for_each(|&member| expected[member] += uses);
                    bytes += uses * (1 + members.len() as u64);
                }
                None if id == ROOT => return Err(malformed("an event has no shape")),
                None => bytes += uses * column.span(entry).len() as u64,
            }
        }
        self.spend(bytes)?;
        let is_right = |&id: &usize| expected[id] == u64::from(self.metas[id].summary.values);
        match self.members[id].iter().all(is_right) {
            true => Ok(()),
            false => Err(malformed("a path has other values than the shapes call for")),
        }
    }

    fn spend(&mut self, bytes: u64) -> Result<()> {
        self.bytes_left.checked_sub(bytes).map(|left| self.bytes_left = left).ok_or_else(too_large)
    }
}

fn too_large() -> FormatError {
    malformed("they hold more than the chunk states")
}

fn spell(
    spelled: &Spelled,
    (numbers, is_wanted): (&[u64], &[bool]),
    literals: &[u8],
    bytes_max: u64,
) -> Result<Entries> {
    let speller = spelled.spelling.speller().ok_or_else(|| malformed("a spelling is unknown"))?;
    let mut out = Vec::with_capacity(literals.len() + 5 * numbers.len());
    let (mut literals, mut last) = (Reader::new(literals), spelled.base);
    let mut bounds = vec![0; numbers.len() + 1];
    for ((number, &is_wanted), end) in numbers.iter().zip(is_wanted).zip(&mut bounds[1..]) {
        match number.checked_sub(1) {
            None => out.extend_from_slice(literals.value()?),
            Some(step) => {
                last = match spelled.is_stepped {
                    true => last.wrapping_add(unzigzag(step)),
                    false => spelled.base.wrapping_add_unsigned(step),
                };
                if is_wanted {
                    speller.write(last, &mut out);
                }
            }
        }
        if out.len() as u64 > bytes_max {
            return Err(too_large());
        }
        *end = out.len() as u32;
    }
    Ok((out.into(), bounds.into()))
}

fn bounds(bytes: &[u8], entries: usize) -> Result<Vec<u32>> {
    let (mut reader, mut bounds) = (Reader::new(bytes), Vec::with_capacity(entries + 1));
    bounds.push(0);
    for _ in 0..entries {
        reader.value()?;
        bounds.push((bytes.len() - reader.rest().len()) as u32);
    }
    reader.rest().is_empty().then_some(bounds).ok_or_else(|| malformed("entries are left over"))
}

/// Parses an entry as a shape, if it is a map. `named_by` has the last entry to name each member.
fn shape(
    column: &Column,
    entry: usize,
    members: &[usize],
    named_by: &mut [usize],
) -> Result<Option<Vec<usize>>> {
    let (mut reader, mut shape) = (Reader::new(column.entry(entry)), Vec::new());
    if !matches!(reader.token()?, Token::Map(_)) {
        return Ok(None);
    }
    while !reader.rest().is_empty() {
        let member = match (reader.token()?, reader.token()?) {
            (Token::Uint(place), Token::Nil) if let Some(by) = named_by.get_mut(place as usize) => {
                (std::mem::replace(by, entry) != entry).then(|| members[place as usize])
            }
            _ => None,
        };
        shape.push(member.ok_or_else(|| malformed("a shape names no member, or one twice"))?);
    }
    Ok(Some(shape))
}

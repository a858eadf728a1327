//! Picks an encoding for each column, and writes the body.

use std::io;

use bumpalo::Bump;
use memchr::memmem;

use super::dictionary::Dictionary;
use super::directory::{ColumnMeta, Directory, Spelled};
use super::numbers::{Numbers, bit_length, zigzag};
use super::pages::{OWN_PAGE_BYTES_MIN, PageWriter, Part};
use super::shred::{Draft, shred};
use super::spelling::Spelling;
use super::{ROOT, Summary, codes};
use crate::Compressor;
use crate::msgpack::{self, Reader, Token};

/// To find related texts, a column is compared with this many earlier ones, at this many values.
const COLUMNS_COMPARED_MAX: usize = 16;
const VALUES_COMPARED: usize = 8;

/// For a shorter text, a back-reference saves the compressor nothing.
const RELATED_TEXT_BYTES_MIN: usize = 8;

/// The body for `count` events, or `None` if they cannot be columns. `visit` is given each column's
/// distinct values, which are far fewer than the events' own.
pub(crate) fn encode(
    events: &[u8],
    count: u32,
    compressor: &mut Compressor,
    visit: &mut impl FnMut(&[u8]) -> crate::Result<()>,
) -> io::Result<Option<Vec<u8>>> {
    let shapes = Bump::new();
    let Some(drafts) = shred(events, count, &shapes).map_err(io::Error::other)? else {
        return Ok(None);
    };
    let mut unvisited = vec![ROOT];
    while let Some(draft) = unvisited.pop().map(|id| &drafts[id]) {
        unvisited.extend(&draft.members);
        let mut values =
            draft.values.entries.iter().filter(|it| !(draft.is_spread() && msgpack::is_map(it)));
        values.try_for_each(|value| visit(value)).map_err(io::Error::other)?;
    }
    let mut encoder = Encoder::default();
    encoder.add_tree(&drafts, ROOT, ROOT);
    encoder.finish(compressor)
}

#[derive(Default)]
struct Encoder<'a> {
    columns: Vec<ColumnMeta>,
    pages: PageWriter,
    /// Each column that has large literals, with the page that holds them.
    large: Vec<(&'a Dictionary<'a>, u32)>,
}

impl<'a> Encoder<'a> {
    /// Goes depth first, so that the rare paths in a shared page are siblings.
    fn add_tree(&mut self, drafts: &'a [Draft<'a>], draft: usize, parent: usize) {
        let (id, draft) = (self.columns.len(), &drafts[draft]);
        let meta = ColumnMeta {
            parent: parent as u16,
            key: draft.key.to_owned(),
            is_spread: draft.is_spread(),
            ..self.meta(&draft.values)
        };
        self.columns.push(meta);
        draft.members.iter().for_each(|&member| self.add_tree(drafts, member, id));
    }

    fn finish(self, compressor: &mut Compressor) -> io::Result<Option<Vec<u8>>> {
        let Some((packed, pages)) = self.pages.pack(compressor)? else { return Ok(None) };
        let mut body = Vec::new();
        Directory { pages, columns: self.columns }.write(compressor, &mut body)?;
        body.extend(packed);
        Ok(Some(body))
    }

    /// Encodes one column. The caller fills in its parent, its key and whether it is spread.
    fn meta(&mut self, values: &'a Dictionary<'a>) -> ColumnMeta {
        let Dictionary { entries, codes, .. } = values;
        let repeats = codes.len() - entries.len();
        let stored_codes = codes::of_places(codes, entries.len());
        let mut is_coded = repeats > codes.len() / 8;
        let mut series = Spelling::of(entries).map(|(spelling, speller)| {
            (spelling, Series::of(entries.iter().map(|entry| speller.number(entry)).collect()))
        });
        if let Some((_, series)) = series.as_mut().filter(|_| repeats > 0) {
            let flat =
                Series::of(codes.iter().map(|&code| series.numbers[code as usize]).collect());
            let code_bits: u64 = stored_codes.iter().map(|&code| cost_in_bits(code.into())).sum();
            is_coded = series.bits + code_bits < flat.bits;
            if !is_coded {
                *series = flat;
            }
        }
        let count = if is_coded { entries.len() } else { codes.len() };
        let mut literals = Vec::new();
        for at in 0..count {
            if series.as_ref().is_none_or(|(_, series)| series.numbers[at].is_none()) {
                literals.extend_from_slice(entries[if is_coded { at } else { codes[at] as usize }]);
            }
        }
        ColumnMeta {
            parent: ROOT as u16,
            key: String::new(),
            is_spread: false,
            summary: Summary::of(entries, codes.len() as u32),
            entries: count as u32,
            codes: is_coded.then(|| Numbers::write(&stored_codes, &mut self.pages)),
            literals: self.add_literals(values, literals),
            spelled: series.map(|(spelling, series)| series.write(spelling, &mut self.pages)),
        }
    }

    /// Texts that repeat those of another path, as a URL repeats an id, go in that path's page.
    fn add_literals(&mut self, values: &'a Dictionary<'a>, literals: Vec<u8>) -> Part {
        if literals.len() < OWN_PAGE_BYTES_MIN {
            return self.pages.add(literals);
        }
        let mut earlier = self.large.iter().rev().take(COLUMNS_COMPARED_MAX);
        let part = match earlier.find(|(other, _)| are_related(values, other)) {
            Some(&(_, page)) => self.pages.add_to(page, &literals),
            None => self.pages.add(literals),
        };
        self.large.push((values, part.page));
        part
    }
}

/// Whether, in most sampled events, one column's text contains the other's.
fn are_related(one: &Dictionary<'_>, other: &Dictionary<'_>) -> bool {
    let count = one.codes.len();
    let overlaps = |sample: &usize| {
        let text =
            |values: &Dictionary<'_>| values.codes[sample * count / VALUES_COMPARED] as usize;
        let tokens = [one, other].map(|values| Reader::new(values.entries[text(values)]).token());
        let [Ok(Token::Str(a)), Ok(Token::Str(b))] = tokens else { return false };
        let (short, long) = if a.len() < b.len() { (a, b) } else { (b, a) };
        short.len() >= RELATED_TEXT_BYTES_MIN && memmem::find(long, short).is_some()
    };
    count == other.codes.len()
        && (0..VALUES_COMPARED).filter(overlaps).count() > VALUES_COMPARED / 2
}

/// Estimates the compressed size of a number.
fn cost_in_bits(number: u64) -> u64 {
    (bit_length(number) + 1).into()
}

/// A column's entries as numbers, and whether deltas or offsets store them in fewer bits.
struct Series {
    numbers: Vec<Option<i64>>,
    base: i64,
    is_stepped: bool,
    bits: u64,
}

impl Series {
    fn of(numbers: Vec<Option<i64>>) -> Self {
        let spelled = || numbers.iter().flatten().copied();
        let (first, least) = (spelled().next().unwrap_or(0), spelled().min().unwrap_or(0));
        let (mut last, mut step_bits, mut distance_bits) = (first, 0, 0);
        for number in spelled() {
            step_bits += cost_in_bits(zigzag(number - last));
            distance_bits += cost_in_bits(number.abs_diff(least));
            last = number;
        }
        // Deltas must win clearly, since they hide repeats that the compressor would have found.
        let is_stepped = step_bits < distance_bits / 4 * 3;
        let (base, bits) = if is_stepped { (first, step_bits) } else { (least, distance_bits) };
        Self { numbers, base, is_stepped, bits }
    }

    fn write(self, spelling: Spelling, pages: &mut PageWriter) -> Spelled {
        let (mut last, Self { numbers, base, is_stepped, .. }) = (self.base, self);
        let mut stored = |number: i64| match is_stepped {
            true => zigzag(number - std::mem::replace(&mut last, number)),
            false => number.abs_diff(base),
        };
        let numbers = numbers.iter().map(|number| number.map_or(0, |number| 1 + stored(number)));
        let numbers = Numbers::write(&Vec::from_iter(numbers), pages);
        Spelled { spelling, base, is_stepped, numbers }
    }
}

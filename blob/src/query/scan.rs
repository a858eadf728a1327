//! Runs a query on a table.
//!
//! A term is tested on a column's distinct values, and the column's codes are unpacked only if one
//! matches. Before that, one pass over all their bytes finds the few that are worth testing.

use std::cell::OnceCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use foldhash::HashMap;

use super::scalar::Way;
use super::term::{Scratch, Term, Test};
use super::{Node, Query, TaggedRows};
use crate::columns::{Columns, ROOT};
use crate::msgpack::{self, Reader, Token};
use crate::table::Contents;
use crate::{Chunk, FormatError, Kind, Result, Table, Tags, json_form};

impl Query {
    /// For each row, whether it matches.
    pub fn matching(&self, table: &mut Table<'_>, chunks: &[TaggedRows<'_>]) -> Result<Vec<bool>> {
        self.matching_unless(&AtomicBool::new(false), table, chunks)
    }

    /// The same, but it fails soon after `stop` is set.
    pub fn matching_unless(
        &self,
        stop: &AtomicBool,
        table: &mut Table<'_>,
        chunks: &[TaggedRows<'_>],
    ) -> Result<Vec<bool>> {
        let (events, (dictionaries, scratch)) = (table.events(), Default::default());
        let mut scanner =
            Scanner { contents: table.contents(), events, chunks, stop, dictionaries, scratch };
        scanner.node(&self.0.root)
    }

    /// The rows of a chunk that match, and their events as JSON lines.
    pub fn matching_events(&self, chunk: &Chunk<'_>) -> Result<(Vec<u32>, Vec<u8>)> {
        let (mut table, mut lines) = (Table::open(chunk)?, Vec::new());
        let rows = self.rows_of(&mut table, &chunk.header.tags)?;
        for event in table.pick(&rows)? {
            json_form::write_value(&mut Reader::new(&event), &mut lines)?;
            lines.push(b'\n');
        }
        Ok((rows, lines))
    }

    /// The same among the JSON lines of one chunk.
    pub fn matching_lines(&self, lines: &[u8], tags: &Tags) -> Result<(Vec<u32>, Vec<u8>)> {
        let rows = self.rows_of(&mut Table::of_lines(lines)?, tags)?;
        let all = Vec::from_iter(lines.split_inclusive(|&byte| byte == b'\n'));
        let kept = Vec::from_iter(rows.iter().map(|&row| all[row as usize])).concat();
        Ok((rows, kept))
    }

    fn rows_of(&self, table: &mut Table<'_>, tags: &Tags) -> Result<Vec<u32>> {
        let hits = self.matching(table, &[(tags, 0..table.events())])?;
        Ok((0..).zip(hits).filter_map(|(row, is_hit)| is_hit.then_some(row)).collect())
    }
}

/// The distinct values of a column, or the events of a table of rows.
struct Dictionary {
    bytes: Bytes,
    /// Where each starts, and where the last ends.
    bounds: Rc<[u32]>,
    lower_case: OnceCell<Vec<u8>>,
}

impl Dictionary {
    fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    fn span(&self, entry: usize) -> Range<usize> {
        self.bounds[entry] as usize..self.bounds[entry + 1] as usize
    }

    /// The first entry from one on that may match. `is_literal` if a match has the term's literal.
    fn next_candidate(&self, from: usize, term: &Term, is_literal: bool) -> Option<usize> {
        let Some(literal) = term.literal.as_ref().filter(|_| is_literal && from < self.len())
        else {
            return (from < self.len()).then_some(from);
        };
        let (bytes, start) = (
            self.lower_case.get_or_init(|| self.bytes.to_ascii_lowercase()),
            self.span(from).start,
        );
        let found = start + literal.find(&bytes[start..])?;
        Some(
            from + self.bounds[from + 1..].iter().take_while(|&&end| end as usize <= found).count(),
        )
    }
}

struct Scanner<'s, 'a> {
    contents: Contents<'s, 'a>,
    events: usize,
    chunks: &'s [TaggedRows<'s>],
    stop: &'s AtomicBool,
    /// By column, since the terms of a query often share some.
    dictionaries: HashMap<usize, Rc<Dictionary>>,
    scratch: Scratch,
}

impl<'a> Scanner<'_, 'a> {
    fn node(&mut self, node: &Node) -> Result<Vec<bool>> {
        let (nodes, decisive) = match node {
            Node::Term(term) => return self.term(term),
            Node::Not(inner) => return Ok(self.node(inner)?.into_iter().map(|it| !it).collect()),
            Node::And(nodes) => (nodes, false),
            Node::Or(nodes) => (nodes, true),
        };
        let mut hits = vec![!decisive; self.events];
        for node in nodes {
            if !hits.contains(&!decisive) {
                break;
            }
            let pairs = hits.iter_mut().zip(self.node(node)?);
            pairs.for_each(|(all, its)| *all = if decisive { *all | its } else { *all & its });
        }
        Ok(hits)
    }

    fn term(&mut self, term: &Term) -> Result<Vec<bool>> {
        let mut hits = match &self.contents {
            Contents::Rows(_) => self.entries(ROOT, term, term.way(), (term.needs_text, false))?,
            Contents::Columns(columns) if !term.applies_to(columns) => None,
            Contents::Columns(_) => self.column(ROOT, term, term.way())?,
        };
        if let (Some(hits), Some(field)) = (&mut hits, &term.unless) {
            hits.iter_mut().zip(self.term(field)?).for_each(|(hit, has_it)| *hit &= !has_it);
        }
        let mut hits = hits.unwrap_or_else(|| vec![false; self.events]);
        if let Some(tag) = term.tag() {
            for (tags, rows) in self.chunks {
                if term.matches(Token::Str(tag(tags).as_bytes()), &mut self.scratch) {
                    hits.get_mut(rows.clone()).unwrap_or_default().fill(true);
                }
            }
        }
        Ok(hits)
    }

    fn columns(&mut self) -> &mut Columns<'a> {
        match &mut self.contents {
            Contents::Columns(columns) => columns,
            Contents::Rows(_) => unreachable!("only a table of columns is walked by column"),
        }
    }

    /// For each value of a column, whether it matches. `None` if none does.
    fn column(&mut self, id: usize, term: &Term, way: Way<'_>) -> Result<Option<Vec<bool>>> {
        let (columns, mut hits) = (self.columns(), None);
        let (summary, is_spread) = (columns.summary(id), columns.is_spread(id));
        let is_text = summary.kinds & !(Kind::Null as u8) == Kind::Text as u8;
        let is_literal = term.needs_text || is_text && !term.finds_null;
        if term.may_be_in(summary, is_spread, way)
            && let Some(entries) = self.entries(id, term, way, (is_literal, is_spread))?
        {
            let codes = self.columns().codes(id, None)?;
            hits = Some(Vec::from_iter(codes.iter().map(|&code| entries[code as usize])));
        }
        for member in self.columns().members(id).to_vec() {
            let Some(way) = way.through(self.columns().key(member).as_bytes()) else { continue };
            let Some(inner) = self.column(member, term, way)? else { continue };
            let (values, holders) =
                (self.columns().summary(id).values, self.columns().holders(id, member)?);
            let hits = hits.get_or_insert_with(|| vec![false; values as usize]);
            match holders {
                None => hits.iter_mut().zip(inner).for_each(|(hit, its)| *hit |= its),
                Some(places) => {
                    places.into_iter().zip(inner).for_each(|(at, its)| hits[at as usize] |= its)
                }
            }
        }
        Ok(hits)
    }

    /// For each entry of a dictionary, whether it matches. `None` if none does.
    fn entries(
        &mut self,
        id: usize,
        term: &Term,
        way: Way<'_>,
        (is_literal, is_spread): (bool, bool),
    ) -> Result<Option<Vec<bool>>> {
        let (dictionary, mut hits, mut from) = (self.dictionary(id)?, None, 0);
        while let Some(entry) = dictionary.next_candidate(from, term, is_literal) {
            if self.stop.load(Relaxed) {
                return Err(FormatError::invalid("the search was stopped"));
            }
            let value = &dictionary.bytes[dictionary.span(entry)];
            let is_hit = match is_spread && msgpack::is_map(value) {
                // It is a shape, whose members have columns of their own.
                true => way.rest.is_none() && matches!(term.test, Test::Exists),
                false => way.any(value, &mut |token, _| term.matches(token, &mut self.scratch))?,
            };
            if is_hit {
                hits.get_or_insert_with(|| vec![false; dictionary.len()])[entry] = true;
            }
            from = entry + 1;
        }
        Ok(hits)
    }

    fn dictionary(&mut self, id: usize) -> Result<Rc<Dictionary>> {
        if let Some(known) = self.dictionaries.get(&id) {
            return Ok(known.clone());
        }
        let (bytes, bounds) = match &mut self.contents {
            Contents::Columns(columns) => columns.entries(id, None)?,
            Contents::Rows(rows) => (rows.bytes().clone(), rows.bounds()),
        };
        let dictionary = Rc::new(Dictionary { bytes, bounds, lower_case: OnceCell::new() });
        Ok(self.dictionaries.entry(id).or_insert(dictionary).clone())
    }
}

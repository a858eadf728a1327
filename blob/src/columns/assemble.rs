//! Rebuilds the values of a column from its child columns, as MessagePack or as JSON.
//!
//! Each dictionary entry is rendered once, with its key, so writing a value is only a copy.

use std::rc::Rc;

use super::decode::{Column, Columns};
use crate::msgpack::{self, Reader, Token};
use crate::{Result, json_form};

/// A shorter piece is copied at this fixed size, which avoids a call to `memcpy`.
const SHORT_PIECE_BYTES: usize = 48;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    MessagePack,
    /// Each value ends in a line feed.
    JsonLines,
}

/// Appends every value of a column to `out`, and calls `ended` with the length after each.
pub(crate) fn assemble(
    columns: &mut Columns<'_>,
    id: usize,
    dialect: Dialect,
    out: &mut Vec<u8>,
    mut ended: impl FnMut(usize),
) -> Result<()> {
    let mut assembler = Assembler { dialect, rendered: Vec::new() };
    assembler.add(columns, id, &[])?;
    let mut cursors = Vec::from_iter(assembler.rendered.iter().map(RenderedColumn::cursor));
    for _ in 0..cursors[id].codes.len() {
        assembler.write_members(&[id], &mut cursors, out);
        if let (Dialect::JsonLines, Some(comma)) = (dialect, out.last_mut()) {
            *comma = b'\n';
        }
        ended(out.len());
    }
    Ok(())
}

struct Assembler {
    dialect: Dialect,
    /// Indexed by column. Columns that are not below the requested one stay empty.
    rendered: Vec<RenderedColumn>,
}

#[derive(Default)]
struct RenderedColumn {
    column: Option<Rc<Column>>,
    /// Each entry's key, and then its value or the start of its map. JSON values end in a comma.
    pieces: Vec<u8>,
    /// For each entry, where its piece starts and how long it is.
    places: Vec<(u32, u32)>,
}

/// A column's read position, laid out so that writing its next value follows no pointer.
struct Cursor<'a> {
    codes: &'a [u32],
    places: &'a [(u32, u32)],
    pieces: &'a [u8],
    spread: Option<&'a Column>,
}

impl RenderedColumn {
    fn cursor(&self) -> Cursor<'_> {
        Cursor {
            codes: self.column.as_ref().map_or(&[], |column| &column.codes),
            places: &self.places,
            pieces: &self.pieces,
            spread: self.column.as_deref().filter(|column| column.is_spread()),
        }
    }
}

impl Assembler {
    fn add(&mut self, columns: &mut Columns<'_>, id: usize, key: &[u8]) -> Result<()> {
        let column = columns.column_to_repeat(id)?;
        let room = column.bytes.len() + column.entries() * (key.len() + 4) + SHORT_PIECE_BYTES;
        let (mut pieces, mut places) =
            (Vec::with_capacity(room), Vec::with_capacity(column.entries()));
        for entry in 0..column.entries() {
            let start = pieces.len();
            pieces.extend_from_slice(key);
            match (self.dialect, column.shape(entry)) {
                (Dialect::MessagePack, None) => pieces.extend_from_slice(column.entry(entry)),
                (Dialect::MessagePack, Some(members)) => {
                    msgpack::write(&mut pieces, Token::Map(members.len() as u32));
                }
                (Dialect::JsonLines, None) => {
                    let rest = &column.bytes[column.span(entry).start as usize..];
                    json_form::write_value(&mut Reader::new(rest), &mut pieces)?;
                    pieces.push(b',');
                }
                (Dialect::JsonLines, Some(_)) => pieces.push(b'{'),
            }
            places.push((start as u32, (pieces.len() - start) as u32));
        }
        pieces.extend([0; SHORT_PIECE_BYTES]);
        self.rendered.resize_with(self.rendered.len().max(id + 1), RenderedColumn::default);
        self.rendered[id] = RenderedColumn { column: Some(column), pieces, places };

        for member in columns.members(id).to_vec() {
            let (name, mut key) = (columns.key(member).as_bytes(), Vec::new());
            match self.dialect {
                Dialect::MessagePack => msgpack::write(&mut key, Token::Str(name)),
                Dialect::JsonLines => {
                    json_form::write_text(name, &mut key);
                    key.push(b':');
                }
            }
            self.add(columns, member, &key)?;
        }
        Ok(())
    }

    /// Writes the next value of each column. Decoding has checked that they have one.
    fn write_members(&self, members: &[usize], cursors: &mut [Cursor<'_>], out: &mut Vec<u8>) {
        for &member in members {
            let cursor = &mut cursors[member];
            let Some(&entry) = cursor.codes.split_off_first() else { continue };
            let (start, length) = cursor.places[entry as usize];
            let (piece, length) = (&cursor.pieces[start as usize..], length as usize);
            if length <= SHORT_PIECE_BYTES {
                let end = out.len() + length;
                out.extend_from_slice(&piece[..SHORT_PIECE_BYTES]);
                out.truncate(end);
            } else {
                out.extend_from_slice(&piece[..length]);
            }
            if let Some(inner) = cursor.spread.and_then(|column| column.shape(entry as usize)) {
                self.write_members(inner, cursors, out);
                if self.dialect == Dialect::JsonLines {
                    out.truncate(out.len() - usize::from(!inner.is_empty()));
                    out.extend_from_slice(b"},");
                }
            }
        }
    }
}

//! Puts the values of a column together again from its members, as MessagePack or as JSON.
//!
//! Each entry is rendered once, with its key. A value is then only a matter of copying.

use std::rc::Rc;

use super::decode::{Column, Columns};
use crate::msgpack::{self, Reader, Token};
use crate::{FormatError, json_form};

/// A piece up to this long is copied at this fixed size, which takes no call.
const SHORT_PIECE_BYTES: usize = 32;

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
) -> Result<(), FormatError> {
    let mut assembler = Assembler { dialect, lanes: Vec::new() };
    assembler.add(columns, id, &[])?;
    let mut cursors = vec![0; assembler.lanes.len()];
    for _ in 0..assembler.lanes[id].codes().len() {
        assembler.write(id, &mut cursors, out);
        if let (Dialect::JsonLines, Some(comma)) = (dialect, out.last_mut()) {
            *comma = b'\n';
        }
        ended(out.len());
    }
    Ok(())
}

struct Assembler {
    dialect: Dialect,
    /// By column. Those outside the value stay empty.
    lanes: Vec<Lane>,
}

#[derive(Default)]
struct Lane {
    column: Option<Rc<Column>>,
    /// For each entry its key and then its value, or what opens its map. JSON ends in a comma.
    pieces: Vec<u8>,
    bounds: Vec<usize>,
}

impl Lane {
    fn codes(&self) -> &[u32] {
        self.column.as_ref().map_or(&[], |column| &column.codes)
    }
}

impl Assembler {
    fn add(&mut self, columns: &mut Columns<'_>, id: usize, key: &[u8]) -> Result<(), FormatError> {
        let column = columns.column(id)?;
        let room = column.bytes.len() + column.entries() * (key.len() + 4) + SHORT_PIECE_BYTES;
        let (mut pieces, mut bounds) = (Vec::with_capacity(room), vec![0]);
        for entry in 0..column.entries() {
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
            bounds.push(pieces.len());
        }
        pieces.extend([0; SHORT_PIECE_BYTES]);
        self.lanes.resize_with(self.lanes.len().max(id + 1), Lane::default);
        self.lanes[id] = Lane { column: Some(column), pieces, bounds };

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

    /// Writes a column's next value. Decoding has checked that it has one.
    #[inline(always)]
    fn write(&self, id: usize, cursors: &mut [usize], out: &mut Vec<u8>) {
        let Lane { column: Some(column), pieces, bounds } = &self.lanes[id] else { return };
        let entry = column.codes[cursors[id]] as usize;
        cursors[id] += 1;
        let (piece, length) = (&pieces[bounds[entry]..], bounds[entry + 1] - bounds[entry]);
        if length <= SHORT_PIECE_BYTES {
            let end = out.len() + length;
            out.extend_from_slice(&piece[..SHORT_PIECE_BYTES]);
            out.truncate(end);
        } else {
            out.extend_from_slice(&piece[..length]);
        }
        if let Some(members) = column.shape(entry) {
            self.write_members(members, cursors, out);
        }
    }

    fn write_members(&self, members: &[usize], cursors: &mut [usize], out: &mut Vec<u8>) {
        members.iter().for_each(|&member| self.write(member, cursors, out));
        if self.dialect == Dialect::JsonLines {
            out.truncate(out.len() - usize::from(!members.is_empty()));
            out.extend_from_slice(b"},");
        }
    }
}

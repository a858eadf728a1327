//! A stripe is some paths of neighbouring chunks, each merged into one column.
//!
//! Every chunk has its own dictionaries, so a scan unpacks a common text once for each second. In
//! a stripe it does so once for all. A stripe comes in *pieces*, which are made and kept one by
//! one: the number of events in each chunk, and a column for each path. Each has its own envelope.

use std::io;
use std::rc::Rc;

use bytes::Bytes;

use super::{Condition, FieldPath};
use crate::columns::{Columns, MERGED_BYTES_MAX, MergedColumn, ROOT};
use crate::envelope::{Envelope, Fields};
use crate::{Chunk, Codec, Compressor, FormatError, Result, Table, Values};

/// The number of events (4) of each chunk.
const SIZES: Envelope = Envelope { name: "stripe's sizes", magic: *b"ERSS", version: 1 };
/// The number of all events (4), and a body of columns whose first has the values.
const COLUMN: Envelope = Envelope { name: "stripe's column", magic: *b"ERSC", version: 1 };

/// Bounds what a reader holds of one column.
const EVENTS_MAX: usize = 1 << 18;

/// Reads a stripe, and decodes each column when it is first asked for.
pub struct Stripe<'a> {
    sizes: Vec<u32>,
    events: usize,
    columns: Vec<(&'a FieldPath, Columns<'a>, Option<Rc<Values>>)>,
}

impl<'a> Stripe<'a> {
    /// Makes the sizes' piece for each `None`, and a column for each path. One that would be too
    /// large is left out.
    pub fn merge(chunks: &[Bytes], pieces: &[Option<&FieldPath>]) -> Result<Vec<Option<Bytes>>> {
        let chunks = chunks.iter().map(|it| Chunk::parse(it)).collect::<Result<Vec<_>, _>>()?;
        let events: usize = chunks.iter().map(|chunk| chunk.header.events as usize).sum();
        if events > EVENTS_MAX {
            return Ok(vec![None; pieces.len()]);
        }
        let start = |path: &Option<_>| path.map(|path| (path, MergedColumn::default()));
        let mut columns: Vec<Option<(&FieldPath, _)>> = pieces.iter().map(start).collect();
        for chunk in &chunks {
            if columns.iter().all(Option::is_none) {
                break;
            }
            let mut table = Table::open(chunk)?;
            for slot in &mut columns {
                if let Some((path, column)) = slot
                    && !column.add(&*table.values(path)?)
                {
                    *slot = None;
                }
            }
        }
        let mut compressor = Compressor::new(Codec::Zstd).map_err(FormatError::invalid)?;
        let piece = |(path, column): (&Option<_>, Option<(_, MergedColumn)>)| {
            Ok(match (path, column) {
                (None, _) => Some(SIZES.wrap(4 * chunks.len(), |out| {
                    out.extend(chunks.iter().flat_map(|it| it.header.events.to_le_bytes()))
                })),
                (_, Some((_, column))) => column.encode(&mut compressor)?.map(|body| {
                    COLUMN.wrap(4 + body.len(), |out| {
                        out.extend((events as u32).to_le_bytes());
                        out.extend(body);
                    })
                }),
                (_, None) => None,
            }
            .map(Bytes::from))
        };
        let made: io::Result<_> = pieces.iter().zip(columns).map(piece).collect();
        made.map_err(FormatError::invalid)
    }

    /// Verifies the sizes' piece and, after it, a column for each path.
    pub fn open<P: AsRef<[u8]>>(paths: &'a [FieldPath], pieces: &'a [P]) -> Result<Self> {
        let unfit = || FormatError::invalid("the pieces of its stripe do not fit together");
        let (sizes, columns) =
            pieces.split_first().filter(|it| it.1.len() == paths.len()).ok_or_else(unfit)?;
        let sizes =
            SIZES.open(sizes.as_ref())?.as_chunks().0.iter().map(|it| u32::from_le_bytes(*it));
        let sizes = Vec::from_iter(sizes);
        let events = sizes.iter().map(|&size| size as usize).sum();
        let open = |(path, piece): (_, &'a P)| {
            let mut fields = Fields(COLUMN.open(piece.as_ref())?);
            if fields.u32()? as usize != events {
                return Err(unfit());
            }
            let size = (events as u32, MERGED_BYTES_MAX as u32);
            Ok((path, Columns::open(Codec::Zstd, size, fields.0, None)?, None))
        };
        if events > EVENTS_MAX {
            return Err(unfit());
        }
        let columns = paths.iter().zip(columns).map(open).collect::<Result<_, _>>()?;
        Ok(Self { sizes, events, columns })
    }

    /// The number of events in each of its chunks.
    pub fn sizes(&self) -> &[u32] {
        &self.sizes
    }

    /// Whether the range of its column leaves room for a match.
    pub fn may_meet(&self, condition: &Condition) -> bool {
        let mut tested = self.columns.iter().filter(|(path, ..)| **path == condition.path);
        tested.all(|(_, column, _)| condition.may_be_met_in(column.summary(ROOT)))
    }

    /// The values at a path, with nil where an event lacks it. If `among` lists some events, in
    /// rising order, the others may seem to lack the path from then on.
    pub fn values(&mut self, path: &FieldPath, among: Option<&[u32]>) -> Result<Rc<Values>> {
        let found = self.columns.iter_mut().find(|column| column.0 == path);
        let (_, column, decoded) =
            found.ok_or_else(|| FormatError::invalid(format_args!("its stripe lacks {path}")))?;
        if let Some(values) = decoded {
            return Ok(values.clone());
        }
        let values = if let Some(wanted) = among
            && let Some(some) = column.partial_column(ROOT, wanted)?
        {
            Values::of_some(&some, self.events, wanted)
        } else {
            Values::of_all(column.decode(ROOT, None)?)
        };
        Ok(decoded.insert(Rc::new(values)).clone())
    }
}

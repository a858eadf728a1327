//! Reads the journal and the receipts of format version 1: records back to back, each a length (4)
//! and an envelope.

use std::path::Path;

use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_runtime::files;
use memchr::memmem;

use super::record::{self, KIND, Record};

const ENVELOPE: Envelope = Envelope { version: 1, ..KIND };
const LENGTH_BYTES: usize = 4;

/// Visits the records that are whole. A length has no checksum, so after damage it looks for the
/// next envelope.
pub(super) fn read(
    path: &Path,
    mut visit: impl FnMut(Record) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let file = files::read(path)?;
    let mut rest = &file[..];
    while !rest.is_empty() {
        let mut fields = Fields(rest);
        let envelope = fields.u32().and_then(|length| fields.bytes(length as usize));
        rest = match envelope.and_then(|it| ENVELOPE.open(it)).and_then(record::decode) {
            Ok(record) => visit(record).map(|()| fields.0)?,
            Err(error @ FormatError::Unknown { .. }) => return Err(error.into()),
            Err(_) => {
                let beyond = rest.get(LENGTH_BYTES + 1..).unwrap_or_default();
                memmem::find(beyond, &ENVELOPE.magic).map_or(&[], |at| &rest[at + 1..])
            }
        };
    }
    Ok(())
}

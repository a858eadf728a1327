//! The files of the journal: records back to back, each a length (4) and an envelope.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use bytes::Bytes;
use epochring_blob::envelope::Envelope;
use epochring_blob::{FormatError, Tags};
use serde::{Deserialize, Serialize};

use super::receipts::Entry;
use crate::collector::Group;

const ENVELOPE: Envelope = Envelope { name: "journal record", magic: *b"ERJL", version: 1 };

/// One request. The envelope holds this as a MessagePack array, and then the groups' events.
#[derive(Serialize, Deserialize)]
struct Head {
    number: u64,
    receipt: Option<Entry>,
    /// The tags of each group, its events and their bytes.
    groups: Vec<(Tags, u32, u32)>,
}

pub(super) struct Record {
    pub number: u64,
    pub receipt: Option<Entry>,
    pub groups: Vec<Group>,
}

pub(super) fn encode(number: u64, receipt: Option<&Entry>, groups: &[Group]) -> [Bytes; 2] {
    let list = |group: &Group| (group.tags.clone(), group.count, group.events.len() as u32);
    let head =
        Head { number, receipt: receipt.cloned(), groups: groups.iter().map(list).collect() };
    let head = rmp_serde::to_vec(&head).expect("a head is plain data");
    let bytes = head.len() + groups.iter().map(|group| group.events.len()).sum::<usize>();
    let record = ENVELOPE.wrap(bytes, |out| {
        out.extend_from_slice(&head);
        groups.iter().for_each(|group| out.extend_from_slice(&group.events));
    });
    [Bytes::copy_from_slice(&(record.len() as u32).to_le_bytes()), record.into()]
}

fn decode(record: &[u8]) -> Result<Record, FormatError> {
    let mut rest = ENVELOPE.open(record)?;
    let Head { number, receipt, groups } =
        rmp_serde::from_read(&mut rest).map_err(FormatError::invalid)?;
    let group = |(tags, count, bytes): (Tags, u32, u32)| {
        let events = rest.split_off(..bytes as usize).ok_or(FormatError::Truncated)?.to_vec();
        Ok(Group { tags, events, count, is_promised: true })
    };
    Ok(Record { number, receipt, groups: groups.into_iter().map(group).collect::<Result<_, _>>()? })
}

/// Visits the records that are whole. Returns how many bytes were not.
pub(super) fn read(
    path: &Path,
    mut visit: impl FnMut(Record) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    let file = File::open(path)?;
    let (mut unread, mut file, mut bytes) =
        (file.metadata()?.len(), BufReader::new(file), Vec::new());
    loop {
        let mut length = [0; 4];
        match file.read_exact(&mut length) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(unread),
            read => read?,
        }
        bytes.clear();
        file.by_ref().take(u32::from_le_bytes(length).into()).read_to_end(&mut bytes)?;
        match decode(&bytes) {
            Ok(record) => visit(record)?,
            Err(error @ FormatError::Unknown { .. }) => return Err(error.into()),
            Err(_) => continue,
        }
        unread -= 4 + bytes.len() as u64;
    }
}

//! Turns the body of a request into groups of events, and into the reply that counts them.

use std::net::SocketAddr;

use epochring_blob::{FormatError, REJECTED_TYPE};
use epochring_intake::file::{self, FileError};
use epochring_intake::{Event, Place, Rejection, batch};
use epochring_protocol::events::{Rejected, Reply};
use epochring_protocol::status::Books;
use epochring_runtime::clock;

use super::Refusal;
use crate::batch::{Collector, GivenTags, Group};
use crate::journal::{Reservation, UNSEALED_KEY_BYTES_MAX, key_bytes};
use crate::listen::Shared;

const REJECTIONS_NAMED_MAX: usize = 10_000;

/// Each group becomes a chunk. This allows one for every second of a day.
const GROUPS_MAX: usize = 100_000;
const GROUP_COST_BYTES: usize = 400;
const RESERVE_STEP_BYTES: usize = 64 << 10;

pub(super) struct Parsed {
    pub groups: Vec<Group>,
    pub books: Books,
    pub reply: Reply,
}

impl From<FileError> for Refusal {
    fn from(error: FileError) -> Self {
        Self::Malformed(error.to_string())
    }
}

impl From<FormatError> for Refusal {
    fn from(error: FormatError) -> Self {
        Self::Malformed(format!("the batch is malformed: {error}"))
    }
}

fn too_many_groups() -> Refusal {
    Refusal::TooLarge(format!(
        "its events fall into too many different seconds, types and DCs, of which a request may \
         have at most {GROUPS_MAX}; split it, or use `epochring import`"
    ))
}

/// Blocks.
pub(super) fn parse(
    body: &[u8],
    is_batch: bool,
    given: GivenTags<'_>,
    peer: SocketAddr,
    Shared { config, rules, .. }: &Shared,
    memory: &mut Reservation,
) -> Result<Parsed, Refusal> {
    // An added field can make tiny events many times as large.
    let (mut room, mut unreserved) = (2 * config.request_bytes_max(is_batch), 0);
    let (mut decoder, mut collector) = (config.decoder(), Collector::new(rules.clone()));
    let (mut books, mut reply, mut item, arrival) =
        (Books::default(), Reply::default(), 0, clock::second());
    let mut take = |decoded: Result<Event, Rejection>, given: GivenTags, place: Option<Place>| {
        item += 1;
        unreserved += decoded.map_or(0, |event| event.bytes.len());
        if unreserved >= RESERVE_STEP_BYTES {
            let cause = "its events take too much room once they are decoded; split it";
            room = room.checked_sub(unreserved).ok_or_else(|| Refusal::TooLarge(cause.into()))?;
            memory.add(std::mem::take(&mut unreserved))?;
        }
        match config.reject_oversized(decoded) {
            Ok(event) if given.kind == Some(REJECTED_TYPE) => {
                collector.reject_for_sender(event.bytes, arrival, &mut books)
            }
            Ok(event) => collector.add(&event, given, arrival, &mut books),
            Err(rejection) => {
                let origin = format_args!("http://{peer}");
                collector.reject(rejection, origin, place, arrival, &mut books);
                reply.rejected += 1;
                if reply.rejections.len() < REJECTIONS_NAMED_MAX {
                    let line = if let Some(Place::Line(line)) = place { Some(line) } else { None };
                    let (reason, message) =
                        (rejection.reason.name().into(), rejection.reason.to_string());
                    reply.rejections.push(Rejected { item, line, reason, message });
                }
            }
        }
        if collector.len() > GROUPS_MAX { Err(too_many_groups()) } else { Ok(()) }
    };
    if is_batch {
        batch::read(body, &mut decoder, |label, decoded| {
            let (epoch, kind) = (label.epoch.or(given.epoch), label.kind.or(given.kind));
            take(decoded, GivenTags { epoch, kind, ..given }, None)
        })?;
    } else {
        if let Some(name) = &config.sender_field {
            decoder.add_field(name, peer.ip().to_canonical().to_string());
        }
        file::read_events(body, &mut decoder, |item, _| {
            take(item.decoded, given, Some(item.place))
        })?;
    }
    collector.seal(None);
    let groups = collector.take_full();
    if key_bytes(&groups) > UNSEALED_KEY_BYTES_MAX {
        return Err(too_many_groups());
    }
    memory.add(unreserved + groups.len() * GROUP_COST_BYTES)?;
    (reply.accepted, reply.retagged) = (books.pending, books.retagged.clone());
    Ok(Parsed { groups, books, reply })
}

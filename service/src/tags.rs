//! Settles an event's tags, and counts those that had to be replaced by a default.

use epochring_blob::FUTURE_SECONDS_MAX;
use epochring_intake::{Event, Tag};
use epochring_protocol::status::Books;

/// The second that an event is filed under.
#[inline]
pub fn settle_epoch(event: &Event<'_>, given: Option<u64>, arrival: u64, books: &mut Books) -> u64 {
    let epoch = given.map_or_else(|| event.tags.epoch(), Tag::Given);
    match or_default(epoch, arrival, "bad_epoch", books) {
        epoch if epoch <= arrival + FUTURE_SECONDS_MAX => epoch,
        _ => {
            books.retagged.add("future_epoch", 1);
            arrival
        }
    }
}

#[inline]
pub fn or_default<T>(tag: Tag<T>, default: T, reason: &str, books: &mut Books) -> T {
    match tag {
        Tag::Given(value) => value,
        Tag::Missing => default,
        Tag::Unusable => {
            books.retagged.add(reason, 1);
            default
        }
    }
}

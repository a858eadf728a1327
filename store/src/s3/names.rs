//! The names of objects, for keys whose tags make them long.
//!
//! S3 allows 1,024 bytes to a name. MinIO keeps objects as files, and allows 255 between two
//! slashes. For such a server a longer part is split into folders, in a way that a listing can
//! undo.

use siphasher::sip128::SipHasher13;

const NAME_BYTES_MAX: usize = 1024;
const PART_BYTES_MAX: usize = 255;

/// Leaves room in a part for its joints and a digest.
const PIECE_BYTES: usize = 200;

/// No key has it, since tags are escaped. A piece that starts with `~` cannot be `.` or `..`.
const JOINT: &str = "~/~";

/// This many leading bytes of a name always equal those of its key.
pub(super) const STEM_BYTES: usize = 190;

pub(super) fn digest(bytes: &[u8]) -> String {
    format!("{:032x}", SipHasher13::new().hash(bytes).as_u128())
}

pub(super) fn stem(key: &str) -> &str {
    &key[..key.floor_char_boundary(STEM_BYTES)]
}

/// The name of a key wherever the server allows it.
pub(super) fn of(folder: &str, key: &str) -> String {
    cut(format!("{folder}{key}"), key)
}

/// The name of a key on a server that refuses long parts, if it has any.
pub(super) fn split(folder: &str, key: &str) -> Option<String> {
    let split = |mut part: &str| {
        let (mut name, is_long) = (String::new(), part.len() > PART_BYTES_MAX);
        while is_long && part.len() > PIECE_BYTES {
            let (piece, rest) = part.split_at(part.floor_char_boundary(PIECE_BYTES));
            (name, part) = (name + piece + JOINT, rest);
        }
        name + part
    };
    let has_long_part = key.split('/').any(|part| part.len() > PART_BYTES_MAX);
    has_long_part
        .then(|| cut(folder.to_owned() + &Vec::from_iter(key.split('/').map(split)).join("/"), key))
}

/// The key of a name that is not cut, less its folder.
pub(super) fn key_of(name: &str) -> String {
    name.replace(JOINT, "")
}

/// Only the keys of chunks can be so long, and nothing lists those to learn their keys.
fn cut(mut name: String, key: &str) -> String {
    if name.len() > NAME_BYTES_MAX {
        let end = format!("~{}", digest(key.as_bytes()));
        name.truncate(name.floor_char_boundary(NAME_BYTES_MAX - end.len()));
        name += &end;
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_fits_and_gives_its_key_back_unless_it_is_cut() {
        for key in (1..2000).flat_map(|length| ["a", "é"].map(|it| it.repeat(length) + "..")) {
            let name = split("prefix/events/", &key).unwrap_or(of("prefix/events/", &key));
            let is_fit = |part: &str| part.len() <= PART_BYTES_MAX && !matches!(part, "." | "..");
            assert!(name.len() <= NAME_BYTES_MAX && name.split('/').all(is_fit), "{name}");
            assert!(key.len() > 900 || key_of(&name["prefix/events/".len()..]) == key);
        }
    }
}

//! What a search takes for a word. Stored word filters depend on all of it, so a change here is a
//! change of format.
//!
//! A word is a run of letters, digits and `_`. In scripts that put no spaces between words, each
//! letter is a word of its own, and a search finds any sequence of them.

use std::ops::Range;

#[inline]
pub(crate) fn is_word_char(letter: char) -> bool {
    letter == '_' || letter.is_alphanumeric()
}

/// Chinese, Japanese, Korean, Thai, Lao, Burmese and Khmer.
#[inline]
pub(crate) fn is_unspaced(letter: char) -> bool {
    matches!(letter as u32,
        0x0e00..=0x0eff | 0x1000..=0x109f | 0x1780..=0x17ff | 0x3005..=0x30ff | 0x31f0..=0x31ff
        | 0x3400..=0x9fff | 0xac00..=0xd7af | 0xf900..=0xfaff | 0xff66..=0xff9f | 0x2_0000..=0x3_ffff)
}

/// Whether it makes one word with such a neighbour.
#[inline]
pub(crate) fn joins(letter: char) -> bool {
    is_word_char(letter) && !is_unspaced(letter)
}

/// Replaces `out` with the text in one letter case, with one kind of apostrophe, and with spaces for a
/// terminal's colours. Each character gives one, so that places carry over. No letter becomes ASCII
/// that was not, so an ASCII word can be looked for in raw bytes.
pub(crate) fn fold(text: &str, out: &mut String) {
    out.clear();
    if memchr::memchr(0x1b, text.as_bytes()).is_none() {
        return add_folded(text, out);
    }
    for (at, piece) in text.split("\x1b[").enumerate() {
        let after = piece.trim_start_matches(|it: char| it.is_ascii_digit() || it == ';');
        let rest = after.strip_prefix(['m', 'K']).filter(|_| at > 0).unwrap_or(piece);
        out.extend(std::iter::repeat_n(' ', if at > 0 { 2 + piece.len() - rest.len() } else { 0 }));
        add_folded(rest, out);
    }
}

fn add_folded(text: &str, out: &mut String) {
    fn sole(mut letters: impl ExactSizeIterator<Item = char>) -> Option<char> {
        letters.next().filter(|letter| letters.len() == 0 && !letter.is_ascii())
    }
    if text.is_ascii() {
        let start = out.len();
        out.push_str(text);
        return out[start..].make_ascii_lowercase();
    }
    out.extend(text.chars().map(|letter| match letter {
        '’' => '\'',
        _ if letter.is_ascii() || is_unspaced(letter) => letter.to_ascii_lowercase(),
        // By way of the capital, since that is what the two Greek sigmas share.
        _ => sole(sole(letter.to_uppercase()).unwrap_or(letter).to_lowercase()).unwrap_or(letter),
    }));
}

pub(crate) fn words(text: &str) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let (skipped, first) = text[end..].char_indices().find(|(_, it)| is_word_char(*it))?;
        let start = end + skipped;
        end = match joins(first) {
            true => text[start..].find(|it| !joins(it)).map_or(text.len(), |length| start + length),
            false => start + first.len_utf8(),
        };
        Some(start..end)
    })
}

/// What a word filter holds of a folded text: its words, and two kinds of sequence whose words alone
/// are too common to rule anything out. Those are pairs of unspaced letters, and IPv4 addresses.
pub(crate) fn filter_keys(text: &str, mut visit: impl FnMut(Range<usize>)) {
    let (mut last, mut starts, mut numbers) = (0..0, [0; 4], 0);
    for word in words(text) {
        visit(word.clone());
        if !last.is_empty() && last.end == word.start {
            visit(last.start..word.end);
        }
        let is_number = word.len() <= 3 && text[word.clone()].bytes().all(|it| it.is_ascii_digit());
        numbers = match is_number {
            true if &text[last.end..word.start] == "." => numbers + 1,
            _ => usize::from(is_number),
        };
        starts = [starts[1], starts[2], starts[3], word.start];
        if numbers >= starts.len() {
            visit(starts[0]..word.end);
        }
        last = word;
    }
}

//! Finds where broken JSON ends, so that the events after it are kept and the maps inside it
//! are not taken for events.

/// The length of the first line, without its line feed.
pub(crate) fn line_length(text: &[u8]) -> usize {
    memchr::memchr(b'\n', text).unwrap_or(text.len())
}

/// The length of the text before the next map on this line, unless that map looks like a value
/// inside something broken.
pub(crate) fn filler_length(text: &[u8]) -> Option<usize> {
    text.iter().position(|byte| b"{\n\":[".contains(byte)).filter(|&at| text[at] == b'{')
}

/// The length of a bare word such as `None`, if a comma ends it.
pub(crate) fn item_length(text: &[u8]) -> Option<usize> {
    text.iter().position(|byte| b",\n\"[]{}".contains(byte)).filter(|&at| text[at] == b',')
}

/// The length of the broken map that `text` starts with: up to where its braces balance, and
/// at most to the end of its line. A pretty-printed map may run until the next one opens.
pub(crate) fn broken_json_length(text: &[u8]) -> usize {
    let is_pretty = text[1..].starts_with(b"\n") || text[1..].starts_with(b"\r\n");
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            b'\n' if !is_pretty || text.get(at + 1) == Some(&b'{') => return at,
            b'\n' => (in_string, escaped) = (false, false),
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            b'{' if !in_string => depth += 1,
            b'}' if !in_string && depth <= 1 => return at + 1,
            b'}' if !in_string => depth -= 1,
            _ => {}
        }
    }
    text.len()
}

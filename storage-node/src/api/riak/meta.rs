//! What is stored with a value: its content type, and then a line `name:value` for each other
//! header that HTTP would send it with.

use bytes::Bytes;

use super::RiakError;

pub(super) const ENCODING: &str = "content-encoding";
pub(super) const INDEX_PREFIX: &str = "x-riak-index-";
pub(super) const META_PREFIX: &str = "x-riak-meta-";

/// Separates the values of one index.
pub(super) const INDEX_SEPARATOR: &str = ", ";

/// The type of values that came by a batch call, which have none of their own.
const DEFAULT_TYPE: &[u8] = b"application/octet-stream";
const CHARSET: &[u8] = b"; charset=";

pub(super) struct Meta<'a> {
    /// With its charset.
    pub content_type: &'a [u8],
    /// Names and values.
    pub headers: Vec<(&'a [u8], &'a [u8])>,
}

pub(super) fn content_type(media_type: Option<&[u8]>, charset: Option<&[u8]>) -> Vec<u8> {
    let media_type = media_type.filter(|it| !it.is_empty()).unwrap_or(DEFAULT_TYPE);
    charset.map_or_else(|| media_type.to_vec(), |it| [media_type, CHARSET, it].concat())
}

impl<'a> Meta<'a> {
    pub fn encode(&self) -> Result<Bytes, RiakError> {
        let texts = self.headers.iter().flat_map(|&(name, value)| [name, value]);
        if texts.chain([self.content_type]).any(|text| text.contains(&b'\n'))
            || self.headers.iter().any(|(name, _)| name.contains(&b':'))
        {
            let rule = "metadata holds no line break, and its names no colon";
            return Err(RiakError::Bad(rule.into()));
        }
        let mut meta =
            Vec::from(if self.content_type == DEFAULT_TYPE { b"" } else { self.content_type });
        for &(name, value) in &self.headers {
            if let Some(field) = name.strip_prefix(INDEX_PREFIX.as_bytes()) {
                check_index(&String::from_utf8_lossy(field), &String::from_utf8_lossy(value))?;
            }
            meta.extend([b"\n", name, b":", value].concat());
        }
        Ok(meta.into())
    }

    pub fn decode(meta: &'a [u8]) -> Self {
        let mut lines = meta.split(|&byte| byte == b'\n');
        let content_type = lines.next().filter(|line| !line.is_empty()).unwrap_or(DEFAULT_TYPE);
        Self { content_type, headers: lines.filter_map(|line| split(line, b":")).collect() }
    }

    /// The media type, and the charset if it has one.
    pub fn type_and_charset(&self) -> (&'a [u8], Option<&'a [u8]>) {
        split(self.content_type, CHARSET).map_or((self.content_type, None), |it| (it.0, Some(it.1)))
    }
}

/// What is before and after the first `mark`.
pub(super) fn split<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = text.windows(mark.len()).position(|window| window == mark)?;
    Some((&text[..at], &text[at + mark.len()..]))
}

pub(super) fn check_index(field: &str, values: &str) -> Result<(), RiakError> {
    if !field.ends_with("_int") && !field.ends_with("_bin") {
        return Err(RiakError::Bad(format!("Unknown field type for field: '{field}'.")));
    }
    let is_wrong = |value: &&str| field.ends_with("_int") && value.parse::<i128>().is_err();
    match values.split(INDEX_SEPARATOR).map(str::trim).find(is_wrong) {
        Some(it) => Err(RiakError::Bad(format!("Could not parse field '{field}', value '{it}'."))),
        None => Ok(()),
    }
}

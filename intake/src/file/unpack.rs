//! Decompresses a stream, whose first bytes tell its compression.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;

const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";

/// Bounds what a zstd frame can make us allocate, and covers `zstd -19` and `zstd --long`.
const ZSTD_WINDOW_LOG_MAX: u32 = 27;

/// The magic bytes of formats that we cannot read, each with advice for the user.
const UNREADABLE: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "it is a zip archive or a workbook; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "it is an Excel workbook; save it as CSV"),
    (b"\xfd7zX", "it is compressed with xz; pipe it through `xz -dc`"),
    (b"BZh9", "it is compressed with bzip2; pipe it through `bzip2 -dc`"),
    (b"PAR1", "it is a Parquet file; save it as CSV or JSON lines"),
];

/// Whether these first bytes are of something that has to be unpacked.
pub fn is_packed(head: &[u8]) -> bool {
    magics().any(|magic| head.starts_with(magic))
}

fn magics() -> impl Iterator<Item = &'static [u8]> {
    [GZIP, ZSTD].into_iter().chain(UNREADABLE.map(|(magic, _)| magic))
}

/// The content of a stream that is plain, gzip or zstd.
pub fn unpack<'a>(mut source: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    // Read no more than needed, since a pipe may have nothing more for a long time.
    let mut head = Vec::new();
    while magics().any(|magic| magic.len() > head.len() && magic.starts_with(&head))
        && source.by_ref().take(1).read_to_end(&mut head)? > 0
    {}
    if let Some((_, remedy)) = UNREADABLE.iter().find(|(magic, _)| head == *magic) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, *remedy));
    }
    let (is_gzip, is_zstd) = (head == GZIP, head == ZSTD);
    let whole = Cursor::new(head).chain(source);
    if is_zstd {
        let mut decoder = zstd::Decoder::new(whole)?;
        decoder.window_log_max(ZSTD_WINDOW_LOG_MAX)?;
        return Ok(Box::new(decoder));
    }
    Ok(if is_gzip { Box::new(MultiGzDecoder::new(whole)) } else { Box::new(whole) })
}

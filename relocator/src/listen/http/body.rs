//! Reads and unpacks a request's body, within the memory that all requests share.

use std::io::Read;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, header};
use bytesize::ByteSize;
use epochring_intake::file;
use epochring_runtime::clock::timeout;
use http_body_util::BodyExt;

use super::Refusal;
use crate::journal::Reservation;

const BODY_WAIT: Duration = Duration::from_secs(120);

const UNPACK_STEP_BYTES: u64 = 1 << 20;

fn too_large(bytes_max: usize) -> Refusal {
    let size = ByteSize(bytes_max as u64);
    Refusal::TooLarge(format!("a request is at most {size} once unpacked; split it"))
}

/// The body as it was sent.
pub(super) async fn read(
    headers: &HeaderMap,
    body: &mut Body,
    bytes_max: usize,
    memory: &mut Reservation,
) -> Result<Vec<u8>, Refusal> {
    let text = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    if let Some(encoding) = text(header::CONTENT_ENCODING).map(|it| it.to_ascii_lowercase())
        && !matches!(&*encoding, "identity" | "gzip" | "x-gzip" | "zstd")
    {
        return Err(Refusal::UnknownEncoding(encoding));
    }
    if text(header::CONTENT_LENGTH).and_then(|it| it.parse().ok()) > Some(bytes_max as u64) {
        return Err(too_large(bytes_max));
    }
    let mut bytes = Vec::new();
    let collect = async {
        while let Some(frame) = body.frame().await {
            let frame = frame
                .map_err(|error| Refusal::Malformed(format!("the body broke off: {error}")))?;
            let Some(data) = frame.data_ref() else { continue };
            if bytes.len() + data.len() > bytes_max {
                return Err(too_large(bytes_max));
            }
            memory.add(data.len())?;
            bytes.extend_from_slice(data);
        }
        Ok(())
    };
    timeout(BODY_WAIT, collect).await.unwrap_or(Err(Refusal::Slow)).map(|()| bytes)
}

/// Detects compression by the first bytes, since senders forget the header. Blocks.
pub(super) fn unpack(
    body: Vec<u8>,
    bytes_max: usize,
    memory: &mut Reservation,
) -> Result<Vec<u8>, Refusal> {
    if !file::is_packed(&body) {
        return Ok(body);
    }
    let corrupt = |error| Refusal::Malformed(format!("the body cannot be unpacked: {error}"));
    let (mut source, mut unpacked) = (file::unpack(&body[..]).map_err(corrupt)?, Vec::new());
    loop {
        let read =
            source.by_ref().take(UNPACK_STEP_BYTES).read_to_end(&mut unpacked).map_err(corrupt)?;
        if unpacked.len() > bytes_max {
            return Err(too_large(bytes_max));
        }
        memory.add(read)?;
        if read == 0 {
            return Ok(unpacked);
        }
    }
}

//! Transforms run in worker processes, since a loop or a stack overflow in an interpreter can
//! only be ended by killing it.
//!
//! The parent sends a job on the worker's standard input. The worker decodes the chunk, says so,
//! and then answers once for each program. Each message is a length (4) and MessagePack.

mod child;
mod limits;
mod parent;

use std::time::Duration;

use bytes::Bytes;
use epochring_blob::Tags;
use serde::{Deserialize, Serialize};

pub use child::serve_if_worker;
pub use limits::Limits;
pub use parent::{Worker, WorkerError};

use crate::{Definition, Outcome};

/// The first argument of a worker. The second is `PROTOCOL`.
const FLAG: &str = "--epochring-worker";
const PROTOCOL: &str = "1";

/// The largest result, with room for what zstd adds to incompressible text.
const MESSAGE_BYTES_MAX: usize = 2 * crate::result::LINES_BYTES_MAX;

#[derive(Serialize, Deserialize)]
struct Job {
    tags: Tags,
    chunk: Bytes,
    definitions: Vec<Definition>,
    limits: Limits,
}

#[derive(Serialize, Deserialize)]
enum Reply {
    Decoded,
    Damaged(String),
    Finished(Outcome, Duration),
}

fn frame(message: &impl Serialize) -> Vec<u8> {
    let body = epochring_store::wire::encode(message);
    [&(body.len() as u32).to_le_bytes()[..], &body].concat()
}

fn buffer_for(length: [u8; 4]) -> std::io::Result<Vec<u8>> {
    match u32::from_le_bytes(length) as usize {
        length @ ..=MESSAGE_BYTES_MAX => Ok(vec![0; length]),
        _ => Err(std::io::Error::other("the other end is not an epochring worker")),
    }
}

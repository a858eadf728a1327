//! Reads events from a file or a pipe as they come, with the relocator's own decoder.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::Context;
use epochring_blob::json_form;
use epochring_blob::msgpack::Reader;
use epochring_intake::file::{self, FileError};
use epochring_intake::{Decoder, Item, Limits, Syntax, TagFields};

/// What messages call a path, where `-` is standard input.
pub fn name(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { path.display().to_string() }
}

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> anyhow::Result<File> {
    let file = match path == "-" {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    file.with_context(|| format!("cannot open {}", name(path)))
}

/// A stored event as compact JSON.
pub fn to_json(event: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut json = Vec::new();
    json_form::write_value(&mut Reader::new(event), &mut json)?;
    Ok(json)
}

/// Adds the file's name to an error, if the error came from reading that file.
pub fn blame(error: anyhow::Error, name: &str) -> anyhow::Error {
    match error.downcast_ref() {
        Some(FileError::Io(cause)) if cause.kind() == io::ErrorKind::UnexpectedEof => {
            error.context(format!("cannot read {name}, since it is cut short"))
        }
        Some(_) => error.context(format!("cannot read {name}")),
        None => error,
    }
}

/// Calls `visit` for each item of a stream that may be compressed. Blocks.
pub fn read(
    source: impl Read,
    name: &str,
    visit: impl FnMut(Item<'_>, Syntax) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let source = file::unpack(source).with_context(|| format!("cannot read {name}"))?;
    let mut decoder = Decoder::new(Limits::default(), TagFields::default());
    file::read_events(source, &mut decoder, visit).map_err(|error| blame(error, name))
}

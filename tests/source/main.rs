//! Checks of the source tree itself. They start no process.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod layout;
mod links;

use std::fs;
use std::path::{Path, PathBuf};

/// The files with this extension in a folder and below it, or the one file that it names.
fn files(path: &Path, extension: &str) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|it| files(&it.unwrap().path(), extension)).collect(),
        Err(_) => {
            Vec::from_iter((path.extension() == Some(extension.as_ref())).then(|| path.into()))
        }
    }
}

//! SQL, indexes and the archive, on real clusters.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod archive;
mod asking;
mod blocks;
mod counting;
mod fields;
mod indexes;
mod joins;
mod kept;
mod limits;
mod peers;
mod scans;
mod search;
mod stores;
#[path = "../../../tests/pipeline/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the pipeline's tests use the rest")]
mod support;
mod tokens;
mod values;

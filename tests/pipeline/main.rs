//! The whole pipeline, as real processes on free ports and in temporary folders.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod commands;
mod consuming;
mod intake;
mod real_data;
mod ring;
mod substreams;
mod support;

//! The whole pipeline, as real processes on free ports and in temporary folders.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod commands;
mod consuming;
mod disks;
mod intake;
mod membership;
mod mirrors;
mod real_data;
mod repair;
mod retention;
mod riak;
mod ring;
mod substreams;
mod support;

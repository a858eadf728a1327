//! The whole pipeline, as real processes on free ports and in temporary folders.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod agent;
mod commands;
mod consuming;
mod disks;
mod import;
mod intake;
mod membership;
mod mirrors;
mod real_data;
mod real_senders;
mod repair;
mod requests;
mod retention;
mod riak;
mod ring;
mod streams;
mod substreams;
mod support;

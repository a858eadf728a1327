//! The whole pipeline, as real processes on free ports and in temporary folders.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod agent;
mod alerts;
mod authoring;
mod commands;
mod console;
mod consuming;
mod cursors;
mod disks;
mod engines;
mod graphs;
mod health;
mod import;
mod intake;
mod kept;
mod limits;
mod membership;
mod mirrors;
mod past;
mod real_data;
mod real_monitors;
mod real_senders;
mod repair;
mod requests;
mod retention;
mod riak;
mod riak_pb;
mod ring;
mod security;
mod sinks;
mod stores;
mod streams;
mod substreams;
mod support;

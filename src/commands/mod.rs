//! A module for each command. They parse arguments, call the other crates, and print.

pub mod alert;
pub mod bench;
mod catalog;
pub mod cluster;
pub mod config;
pub mod cursor;
mod file_flags;
mod flags;
pub mod graph;
pub mod import;
pub mod index;
pub mod manual;
mod past;
mod print;
pub mod read;
pub mod run;
pub mod search;
mod selection;
pub mod send;
pub mod sink;
pub mod substream;
pub mod tail;
pub mod token;
pub mod up;

use epochring_service::flags::ClusterFlag;
use flags::{
    CommandsFlag, FilterFlags, RangeFlags, ReportFlags, Target, parse_secret_url, parse_start,
};
use past::start_worker;

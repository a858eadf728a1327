//! The commands.

pub mod alert;
pub mod bench;
mod catalog;
pub mod cluster;
pub mod config;
pub mod cursor;
mod flags;
pub mod graph;
pub mod import;
pub mod index;
pub mod manual;
mod past;
pub mod read;
pub mod run;
mod selection;
pub mod send;
pub mod sink;
pub mod substream;
pub mod tail;
pub mod token;
pub mod up;
mod worker;

use epochring_service::flags::ClusterFlag;
use flags::{CommandsFlag, FilterFlags, RangeFlags, parse_secret_url, parse_start};
use worker::start_worker;

pub use flags::ReportFlags;

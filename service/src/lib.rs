//! What a server needs, whichever role it plays.
//!
//! - Starting and stopping: [`daemon`], [`settings`], [`flags`], [`log`], [`shutdown`], [`output`].
//! - Ports: a [`listener`] behind its [`gate`] of tokens and TLS, [`http`] routes, and [`udp`].
//! - Reporting: [`metrics`].
//! - For the two roles that take events, the relocator and the agent: [`senders`], [`log_flags`],
//!   [`tags`], [`rejections`] and the [`meter`].

pub mod access;
pub mod daemon;
pub mod flags;
pub mod gate;
pub mod http;
pub mod listener;
pub mod log;
pub mod log_flags;
pub mod meter;
pub mod metrics;
pub mod output;
pub mod rejections;
pub mod senders;
pub mod settings;
pub mod shutdown;
pub mod stream;
pub mod tags;
pub mod udp;
mod watched;

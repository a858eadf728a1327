//! The two senders that come with epochring. The [`agent`] runs beside an application, and
//! [`import`] stores files of past events. Both send batches to a relocator over HTTP, under keys
//! that make a retry safe.

pub mod agent;
pub mod destination;
pub mod event_file;
pub mod import;

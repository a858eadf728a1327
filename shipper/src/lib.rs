//! The two senders that come with epochring: the [`agent`] and the importer.

pub mod agent;

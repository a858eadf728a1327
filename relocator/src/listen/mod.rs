//! Where events come in. [`udp`] and [`tcp`] add them straight to the batcher. [`http`] sends them
//! through the journal first, unless the sender wants no acknowledgement.

pub(crate) mod agent_reports;
pub(crate) mod http;
pub(crate) mod tcp;
pub(crate) mod udp;

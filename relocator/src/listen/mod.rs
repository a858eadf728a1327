//! Where events come in. [`udp`] and [`tcp`] add them straight to the batcher. [`http`] sends them
//! through the journal first, unless the sender wants no acknowledgement.

pub(crate) mod agent_reports;
pub(crate) mod http;
pub(crate) mod tcp;
pub(crate) mod udp;

use std::sync::Arc;

use crate::batch::{Rules, SharedBatcher};
use crate::books::Ledger;
use crate::config::RelocatorConfig;

/// What all listeners share.
pub(crate) struct Shared {
    pub config: RelocatorConfig,
    pub rules: Arc<Rules>,
    pub batcher: SharedBatcher,
    pub ledger: Arc<Ledger>,
}

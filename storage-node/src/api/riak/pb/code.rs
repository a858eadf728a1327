//! The codes of the messages. An answer has the one after its request's.

pub(super) const FAILURE: u8 = 0;
pub(super) const PING: u8 = 1;
pub(super) const SERVER_INFO: u8 = 7;
pub(super) const GET: u8 = 9;
pub(super) const PUT: u8 = 11;
pub(super) const DELETE: u8 = 13;
pub(super) const LIST_BUCKETS: u8 = 15;
pub(super) const LIST_KEYS: u8 = 17;
pub(super) const GET_PROPS: u8 = 19;
pub(super) const SET_PROPS: u8 = 21;
pub(super) const INDEX: u8 = 25;
pub(super) const RESET_PROPS: u8 = 29;
pub(super) const PREFLIST: u8 = 33;
pub(super) const SIGN_IN: u8 = 253;
pub(super) const START_TLS: u8 = 255;

//! What epochring's processes say to each other, and the client that they say it with.
//!
//! - To a storage node: [`wire`] and [`search`] have the calls, [`placement`] says which node has a
//!   key, and [`policy`] has the ring's settings.
//! - To a relocator: [`events`].
//! - From any daemon: its [`status`].
//!
//! Both ends of a call take its types from here, so no daemon imports another. There is no server
//! in this crate, since the public library is built on it.

pub mod client;
pub mod credentials;
mod error;
pub mod events;
#[cfg(feature = "external")]
pub mod external;
mod kv;
pub mod limits;
pub mod placement;
pub mod policy;
mod retention;
pub mod search;
pub mod status;
pub mod time;
pub mod tls;
pub mod version;
pub mod wire;

pub use self::error::StoreError;
pub use self::kv::{Keep, KeyRange, Lookup, Put, Retentions, Retired, Value, Watermark};
pub use self::retention::Retention;

//! HTTP servers and clients, as every role sets them up.
//!
//! A request passes the `server`'s limits, then the `guard`, which asks `browser` where it comes
//! from and `routes` what it needs, and only then reaches a handler, with its `body` paced.

mod body;
mod browser;
mod client;
mod guard;
mod link;
mod revocation;
mod routes;
mod server;

pub use self::body::discard;
pub use self::client::{
    cause, client, client_as, denial, direct_client, outside_client, parse_url, posting_client,
};
pub use self::guard::{Shown, refusal, refusal_body};
pub use self::link::{Answer, Link, NoAnswer};
pub use self::routes::Routes;
pub use self::server::serve;

//! The HTTP server, as every role sets it up.
//!
//! A request passes the `server`'s limits, then the `guard`, which asks `browser` where it comes
//! from and `routes` what it needs, and only then reaches a handler, with its `body` paced.

mod body;
mod browser;
mod guard;
mod routes;
mod server;

pub use self::body::discard;
pub use self::guard::{Authenticated, refusal, refusal_body};
pub use self::routes::Routes;
pub use self::server::serve;

//! Tokens, TLS, and what keeps strangers, web pages and slow clients out.

mod browsers;
mod keys;
mod limits;
mod roles;
mod routes;
mod settings;
mod tls;

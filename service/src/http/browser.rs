//! Keeps a web page from using a daemon that its visitor's browser can reach.

use std::net::IpAddr;

use axum::http::header::{CONTENT_SECURITY_POLICY, HOST, ORIGIN, X_CONTENT_TYPE_OPTIONS};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue};

const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

/// A site can point a name of its own at this machine, and is then of the same origin as the daemon.
/// It cannot do that with an address, or with `localhost`.
pub(super) fn check_host(headers: &HeaderMap, allowed: &[String]) -> Result<(), String> {
    let Some(host) = headers.get(HOST) else { return Ok(()) };
    let name = name_in(host.as_bytes()).unwrap_or_default();
    let is_fixed = name == "localhost" || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    match is_fixed || is_listed(&name, allowed) {
        true => Ok(()),
        false => Err(format!(
            "with no tokens, this daemon answers only to localhost and to addresses; start it with \
             --allow-host {name} if that name is yours"
        )),
    }
}

/// Refuses what a page of another origin has sent. Other programs send neither of these headers.
pub(super) fn check_origin(headers: &HeaderMap, allowed: &[String]) -> Result<(), String> {
    let is_ours = match (headers.get(FETCH_SITE), headers.get(ORIGIN)) {
        // `none` is an address that the user has typed.
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => {
            let parts = origin.to_str().ok().and_then(|it| it.split_once("://"));
            parts.is_some_and(|(_, authority)| {
                headers.get(HOST).is_some_and(|host| host == authority)
                    || name_in(authority.as_bytes()).is_some_and(|name| is_listed(&name, allowed))
            })
        }
        (None, None) => true,
    };
    if is_ours { Ok(()) } else { Err("a page of another origin may not call this".into()) }
}

fn name_in(authority: &[u8]) -> Option<String> {
    Some(Authority::try_from(authority).ok()?.host().to_ascii_lowercase())
}

fn is_listed(name: &str, allowed: &[String]) -> bool {
    allowed.iter().any(|it| it.eq_ignore_ascii_case(name))
}

/// An answer may hold users' text under a type of their choice, which must never run.
pub(super) fn make_inert(headers: &mut HeaderMap) {
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(RESOURCE_POLICY, HeaderValue::from_static("same-origin"));
    let nothing_runs =
        HeaderValue::from_static("sandbox; default-src 'none'; frame-ancestors 'none'");
    headers.entry(CONTENT_SECURITY_POLICY).or_insert(nothing_runs);
}

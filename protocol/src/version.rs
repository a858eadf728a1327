//! The versions of the private calls, by which processes of different releases refuse each other.
//!
//! A release has code for one version of each family of calls. Raise a family's number when one of
//! its messages changes, and give the upgrade step in CHANGELOG.md. Both the request and its answer
//! carry the number. Release 0.1 sends none, which counts as 1.

use http::HeaderMap;

pub const HEADER: &str = "x-epochring-protocol";

/// Each family by the start of its paths.
const FAMILIES: [(&str, u32); 4] =
    [("/v1/replica/", 3), ("/v1/batch/", 2), ("/v1/search/", 2), ("/v1/companion/job", 2)];

/// This release's version of the call at a path, if that is a private one.
pub fn of(path: &str) -> Option<u32> {
    FAMILIES.into_iter().find(|(start, _)| path.starts_with(start)).map(|(_, version)| version)
}

/// Fails if a request or an answer of that path comes from a release with another version of it.
pub fn check(path: &str, headers: &HeaderMap) -> Result<(), String> {
    let theirs = headers.get(HEADER).and_then(|it| it.to_str().ok()?.parse().ok()).unwrap_or(1);
    match of(path) {
        Some(ours) if ours != theirs => Err(format!(
            "the two processes run releases of epochring that cannot work together (protocols {} \
             and {}); upgrade the older one, as CHANGELOG.md describes",
            ours.min(theirs),
            ours.max(theirs)
        )),
        _ => Ok(()),
    }
}

//! A cluster with a token for each role, and a walk of a daemon's routes with each of them.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::Value;

use super::{Cluster, Finished, http, run};

/// From the least to the most, though `send` is beside `read` and `develop`.
pub const ROLES: [&str; 5] = ["send", "read", "develop", "admin", "cluster"];

/// The token of a role. That of `cluster` is the secret.
pub fn token(role: &str) -> String {
    format!("do-not-show-this-{role}")
}

/// Whether a role meets a need, as the manual says.
pub fn meets(role: &str, need: &str) -> bool {
    let able: &[&str] = match need {
        "nothing" | "token" => &ROLES,
        "send" => &["send", "admin", "cluster"],
        "read" => &ROLES[1..],
        "develop" => &ROLES[2..],
        "admin" => &ROLES[3..],
        "cluster" => &ROLES[4..],
        _ => panic!("{need} is no need"),
    };
    able.contains(&role)
}

/// The variables that give a daemon those tokens.
pub fn token_variables() -> [(&'static str, String); 2] {
    let lines = ROLES[..4].iter().map(|role| format!("the-{role} {role} {}", token(role)));
    [("EPOCHRING_SECRET", token("cluster")), ("EPOCHRING_TOKENS", Vec::from_iter(lines).join(";"))]
}

impl Cluster {
    pub async fn with_tokens(flags: &[&str]) -> Self {
        let variables = token_variables();
        Self::start_with(flags, &variables.each_ref().map(|(name, value)| (*name, &**value))).await
    }

    /// Runs a command whose words are split at spaces.
    pub async fn run_as(&self, role: &str, line: &str, input: &str) -> Finished {
        let mut command = self.command(&Vec::from_iter(line.split(' ')));
        run(command.env("EPOCHRING_TOKEN", token(role)), input.as_bytes()).await
    }

    pub fn url_of(&self, role: &str) -> String {
        self.processes(role)[0]["url"].as_str().unwrap().to_owned()
    }
}

/// Those of every daemon, but for its status.
const COMMON: &str = "GET /ping nothing \n GET /metrics read \n GET /v1/routes read \n";

/// `known` has a line `METHOD PATH NEED` for each route, and must have all that the daemon has.
/// A need that differs by method is given for each.
pub async fn walk(url: &str, known: &str) {
    let lines = COMMON.lines().chain(known.lines()).filter(|line| !line.trim().is_empty());
    let known = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split_whitespace())));
    let listed = http().get(format!("{url}/v1/routes")).bearer_auth(token("read")).send().await;
    let listed: Vec<Value> = listed.unwrap().json().await.unwrap();
    for route in &listed {
        let is_it = |it: &&Vec<&str>| route["path"] == it[1];
        let methods = BTreeSet::from_iter(known.iter().filter(is_it).map(|it| it[0]));
        let is_known = match route["method"].as_str().unwrap() {
            "*" => methods == ["GET", "PUT", "POST", "DELETE"].into(),
            method => methods.contains(method),
        };
        assert!(is_known, "{url} has a route that this test does not know: {route}");
    }
    for route in known {
        let [method, path, need] = route[..] else { panic!("{route:?}") };
        assert!(listed.iter().any(|it| it["path"] == path), "{url} no longer has {path}");
        let filled = path.split('/').map(|part| if part.starts_with('{') { "x" } else { part });
        let at = format!("{url}{}", Vec::from_iter(filled).join("/"));
        let status_with = async |token: Option<String>| {
            let request = http().request(Method::from_bytes(method.as_bytes()).unwrap(), &at);
            let request = token.into_iter().fold(request, reqwest::RequestBuilder::bearer_auth);
            request.send().await.unwrap().status().as_u16()
        };
        for stranger in [None, Some(token("nobody"))] {
            let expected = if need == "nothing" { 200 } else { 401 };
            assert_eq!(status_with(stranger).await, expected, "{method} {at}");
        }
        for role in ROLES {
            let status = status_with(Some(token(role))).await;
            assert_ne!(status, 401, "{method} {at} as {role}");
            assert_eq!(status != 403, meets(role, need), "{method} {at} as {role}: {status}");
        }
    }
    let unknown = http().get(format!("{url}/nothing/here")).send().await.unwrap();
    assert_eq!(unknown.status(), 401);
}

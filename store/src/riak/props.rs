//! Sets the bucket properties that we need, and refuses those that would lose data.

use std::time::Duration;

use epochring_blob::bucket;
use epochring_runtime::clock;
use reqwest::header::ACCEPT;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::{Value, json};

use super::client::{Client, Reply};
use super::names::NAMES;
use crate::StoreError;
use crate::external::each;

/// Their values are sets, so Riak must keep both of two writes that race.
const SETS: [&str; 2] = [bucket::EPOCHS, NAMES];

/// Properties spread by gossip.
const SPREAD_POLLS_MAX: usize = 100;
const SPREAD_POLL: Duration = Duration::from_millis(100);

fn as_json(request: RequestBuilder) -> RequestBuilder {
    request.header(ACCEPT, "application/json")
}

fn json_of(reply: &Reply) -> Result<Value, StoreError> {
    let json = serde_json::from_slice::<Value>(&reply.body).ok();
    json.filter(|it| reply.status == StatusCode::OK && it.is_object())
        .ok_or_else(|| reply.unexpected())
}

/// A property that is wrong, the value that it needs, and what would happen otherwise.
fn wrong_property(name: &str, props: &Value) -> Option<(&'static str, Value, &'static str)> {
    const RACE: &str = "of two writers that race, one would lose its events";
    let (is_set, is_once) = (SETS.contains(&name), bucket::is_written_once(name));
    let is_on = |prop: &str| !matches!(props[prop], Value::Null | Value::Bool(false));
    Some(match () {
        () if props["n_val"].as_u64().is_none_or(|copies| copies < 2) => {
            ("n_val", 3.into(), "one lost disk would lose data")
        }
        () if is_set && is_on("last_write_wins") => ("last_write_wins", false.into(), RACE),
        () if is_set && !is_on("allow_mult") => ("allow_mult", true.into(), RACE),
        () if !is_set && !is_once && is_on("allow_mult") => {
            ("allow_mult", false.into(), "siblings would pile up until Riak refuses writes")
        }
        () if !is_once && is_on("last_write_wins") => {
            ("last_write_wins", false.into(), "a node whose clock is behind would lose its writes")
        }
        () if !is_once && is_on("write_once") => {
            ("write_once", false.into(), "an older value could outlast a newer one")
        }
        () => return None,
    })
}

impl Client {
    fn props_path(&self, bucket: &str) -> String {
        format!("{}/props", self.bucket_path(bucket))
    }

    async fn props(&self, bucket: &str) -> Result<Value, StoreError> {
        let reply = self.send(Method::GET, &self.props_path(bucket), as_json).await?;
        Ok(json_of(&reply)?["props"].take())
    }

    /// Turns siblings on for the sets, unless someone has chosen otherwise.
    pub async fn set_props(&self) -> Result<(), StoreError> {
        let wanted = json!({"props": {"allow_mult": true, "dvv_enabled": true}});
        for bucket in SETS {
            let (path, props) = (self.props_path(bucket), self.props(bucket).await?);
            if props["last_write_wins"] == true {
                continue;
            }
            let reply = self.send(Method::PUT, &path, |request| request.json(&wanted)).await?;
            if reply.status != StatusCode::NO_CONTENT {
                return Err(reply.unexpected());
            }
            for node in 0..self.urls.len() {
                // A node that is down gets the change when it returns, and the later check decides.
                for _ in 0..SPREAD_POLLS_MAX {
                    let Ok(reply) = self.ask(node, Method::GET, &path, as_json).await else {
                        break;
                    };
                    if json_of(&reply).is_ok_and(|json| json["props"]["allow_mult"] == true) {
                        break;
                    }
                    clock::sleep(SPREAD_POLL).await;
                }
            }
        }
        Ok(())
    }

    pub async fn check_props(&self) -> Result<(), StoreError> {
        let buckets = Vec::from_iter(bucket::all_but_substreams().chain([NAMES]));
        let all = each(Vec::from_iter(buckets.iter().map(|bucket| self.props(bucket)))).await?;
        for (bucket, props) in buckets.iter().zip(all) {
            if let Some((prop, needed, harm)) = wrong_property(bucket, &props) {
                let (name, url) = (self.name_of(bucket), &self.urls[0]);
                let (path, patch) = (self.props_path(bucket), json!({"props": {prop: needed}}));
                return Err(StoreError::Unusable(format!(
                    "Riak's bucket {name} has {prop} {}, so {harm}; fix it with curl -X PUT -H \
                     'Content-Type: application/json' -d '{patch}' {url}{path}",
                    props[prop]
                )));
            }
        }
        // A proxy may hide this route. The backend is then assumed to be safe.
        let stats = self.ask(self.next_node(), Method::GET, "/stats", as_json).await;
        let stats = stats.ok().and_then(|reply| json_of(&reply).ok()).unwrap_or_default();
        if stats["storage_backend"] == "riak_kv_memory_backend" {
            let cause = "Riak runs on its memory backend, which forgets all at a restart";
            return Err(StoreError::Unusable(format!("{cause}; use bitcask or leveled")));
        }
        Ok(())
    }
}

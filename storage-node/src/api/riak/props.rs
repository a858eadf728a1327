//! The properties of buckets. They are part of the ring, so a change needs a majority of nodes.

use epochring_protocol::placement::OWNERS;
use epochring_protocol::policy::BucketPolicy;
use epochring_store::Retention;
use serde_json::{Map, Value, json};

use super::RiakError;
use super::quorum::Count;
use crate::api::Api;
use crate::record::check_name;

const RETENTION: &str = "retention";

pub(super) type Props = Map<String, Value>;

pub(super) fn defaults() -> Props {
    let defaults = json!({
        "n_val": OWNERS, "allow_mult": false, "last_write_wins": false, "dvv_enabled": false,
        "r": "quorum", "w": "quorum", "dw": "quorum", "rw": "quorum",
        "pr": 0, "pw": 0, "node_confirms": 0, "basic_quorum": false, "notfound_ok": true,
        "precommit": [], "postcommit": [], "write_once": false, "sync_on_write": "backend",
        "big_vclock": 50, "small_vclock": 50, "old_vclock": 86400, "young_vclock": 20,
        "chash_keyfun": {"mod": "riak_core_util", "fun": "chash_std_keyfun"},
        "linkfun": {"mod": "riak_kv_wm_link_walker", "fun": "mapreduce_linkfun"},
    });
    defaults.as_object().cloned().unwrap_or_default()
}

pub(super) fn of_bucket(api: &Api, bucket: &str) -> Result<Props, RiakError> {
    check_name("a bucket's name", bucket)?;
    let (view, mut props) = (api.membership.view()?, defaults());
    let policy = &view.ring.policy;
    props.extend(policy.buckets.get(bucket).map(|own| own.props.clone()).unwrap_or_default());
    props.insert("name".into(), bucket.into());
    props.insert(RETENTION.into(), policy.retention_of(bucket).to_string().into());
    Ok(props)
}

/// Merges properties into a bucket's, or with none resets them.
pub(super) async fn change(api: &Api, bucket: &str, props: Option<Props>) -> Result<(), RiakError> {
    let shown = of_bucket(api, bucket)?;
    let change = props.map(|props| check(props, &shown)).transpose()?;
    let edit = |own: &mut BucketPolicy| match &change {
        Some(change) => {
            own.retention = change.retention.or(own.retention);
            own.props.extend(change.props.clone());
            let defaults = defaults();
            own.props.retain(|name, value| defaults.get(name) != Some(value));
        }
        None => *own = BucketPolicy::default(),
    };
    api.cluster.change_ring(|ring| ring.policy.edit_bucket(bucket, edit)).await?;
    Ok(())
}

fn check(mut props: Props, shown: &Props) -> Result<BucketPolicy, RiakError> {
    props.remove("name");
    // A client that writes back what it read has not asked for a retention of the bucket's own.
    props.retain(|name, value| name != RETENTION || shown.get(name) != Some(value));
    let reasons = props.iter().filter_map(|(name, value)| Some((name, objection(name, value)?)));
    let objections = Map::from_iter(reasons.map(|(name, reason)| (name.clone(), reason.into())));
    if !objections.is_empty() {
        return Err(RiakError::Props(objections));
    }
    Ok(BucketPolicy { retention: props.remove(RETENTION).as_ref().and_then(retention), props })
}

fn retention(value: &Value) -> Option<Retention> {
    value.as_str()?.parse().ok()
}

/// Riak's word for a bad value, or ours for one that asks for what we lack.
fn objection(name: &str, value: &Value) -> Option<&'static str> {
    let is_set = !matches!(value, Value::Null | Value::Bool(false)) && *value != json!([]);
    let (is_bad, word) = match name {
        "n_val" if value.as_u64().is_none_or(|copies| copies == 0) => (true, "not_integer"),
        "n_val" => (*value != OWNERS, "epochring always keeps 3 copies"),
        "r" | "pr" | "w" | "dw" | "pw" | "rw" | "node_confirms" => {
            (Count::of_prop(value).is_none(), "not_valid_quorum")
        }
        "allow_mult" if value.as_bool() == Some(true) => (true, "epochring has no siblings"),
        "allow_mult" | "last_write_wins" | "dvv_enabled" | "basic_quorum" | "notfound_ok"
        | "write_once" => (!value.is_boolean(), "not_boolean"),
        "precommit" | "postcommit" => (is_set, "epochring has no Erlang hooks; add a substream"),
        "chash_keyfun" => (defaults().get(name) != Some(value), "epochring has one placement"),
        "datatype" => (is_set, "epochring has no CRDTs"),
        "search" | "search_index" => (is_set, "epochring has no search"),
        "consistent" => (is_set, "epochring has no strong consistency"),
        RETENTION => (retention(value).is_none(), "not a retention such as 90s, 10d or forever"),
        _ => return None,
    };
    is_bad.then_some(word)
}

//! `epochring cluster retention`

use anyhow::{bail, ensure};
use bytesize::ByteSize;
use epochring_blob::bucket;
use epochring_monitoring::cluster::ClusterClient;
use epochring_protocol::policy::{Change, SizeCap};
use epochring_protocol::status::RingStatus;
use epochring_protocol::time;
use epochring_service::output;
use epochring_store::{KeyRange, Retention, Store};
use epochring_substreams::Registry;
use serde_json::json;

use crate::commands::ReportFlags;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("own").args(["retention", "inherit"]))]
pub struct Args {
    /// How long values are kept, such as 36h or forever. On a ring it applies to values that are
    /// written from now on. On S3 or Riak it applies to all
    #[arg(value_name = "TIME")]
    retention: Option<Retention>,

    /// Set it for this bucket alone, such as events or substream-NAME
    #[arg(long, requires = "own", conflicts_with = "size_cap")]
    bucket: Option<String>,

    /// Give the bucket the cluster's retention again
    #[arg(long, requires = "bucket")]
    inherit: bool,

    /// The most that a node of weight 1 holds before the cluster drops its oldest values, or none
    #[arg(long, value_name = "SIZE")]
    size_cap: Option<SizeCap>,

    #[command(flatten)]
    flags: ReportFlags,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let Args { retention, bucket, size_cap, flags, .. } = args;
    let (admin, cluster) = (ClusterClient::default(), &flags.cluster.cluster);
    let store = epochring_store::open(cluster)?;
    if let Some(expiry) = store.client_expiry() {
        ensure!(bucket.is_none() && size_cap.is_none(), "only a ring takes --bucket or --size-cap");
        if let Some(retention) = retention {
            expiry.set_retention(retention).await?;
        }
        let (retention, watermark) = (expiry.retention().await?, store.watermark().await?);
        if !flags.json {
            return output::line(format_args!("Retention: {retention}"));
        }
        return output::json(&json!({
            "retention": retention, "buckets": {}, "size_cap": null, "horizon": watermark,
        }));
    }
    if let Some(bucket) = bucket.as_deref().filter(|_| retention.is_some()) {
        check_bucket(&*store, &admin.nodes(cluster).await?.0, bucket).await?;
    }
    if let Some(bucket) = bucket {
        admin.order(cluster, &Change::RetainBucket { bucket, retention }).await?;
    } else if retention.is_some() || size_cap.is_some() {
        admin.order(cluster, &Change::Retain { retention, size_cap }).await?;
    }
    let (ring, _) = admin.nodes(cluster).await?;
    if !flags.json {
        return output::line(output::printable(&describe(&ring)));
    }
    let buckets =
        serde_json::Map::from_iter(own_retentions(&ring).map(|(b, own)| (b.clone(), json!(own))));
    let (policy, watermark) = (&ring.policy, ring.watermark);
    output::json(
        &json!({"retention": policy.retention, "buckets": buckets, "size_cap": policy.size_cap.bytes, "horizon": watermark}),
    )
}

/// Refuses a name that is probably no bucket's, such as a type's or a mistyped one.
async fn check_bucket(store: &dyn Store, ring: &RingStatus, name: &str) -> anyhow::Result<()> {
    if bucket::all_but_substreams().any(|ours| ours == name)
        || ring.policy.buckets.contains_key(name)
        || !store.list_page(name, &KeyRange::default()).await?.is_empty()
    {
        return Ok(());
    }
    let registry = Registry::read(store).await?;
    if let Some(substream) = name.strip_prefix(&bucket::substream("")) {
        return Ok(registry.history(substream).map(drop)?);
    }
    let results = bucket::substream(name);
    ensure!(
        registry.history(name).is_err(),
        "the bucket {name} holds nothing; the results of the substream {name} are in the bucket {results}"
    );
    bail!(
        "the bucket {name} holds nothing. For events, use --bucket events, which holds all types. \
         For a bucket that a Riak client will write to, set its `retention` property through Riak's API"
    )
}

fn own_retentions(ring: &RingStatus) -> impl Iterator<Item = (&String, Retention)> {
    ring.policy.buckets.iter().filter_map(|(name, own)| Some((name, own.retention?)))
}

pub(super) fn describe(ring: &RingStatus) -> String {
    let mut text = format!("Retention: {}", ring.policy.retention);
    text.extend(own_retentions(ring).map(|(name, own)| format!(", {own} for {name}")));
    text.extend(ring.policy.size_cap.bytes.map(|it| format!("; at most {} a node", ByteSize(it))));
    if ring.watermark.is_capped {
        let oldest = time::show(ring.watermark.listings);
        text += &format!("; the size cap has taken all before {oldest}");
    }
    text
}

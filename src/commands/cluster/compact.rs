//! `epochring cluster compact`

use std::time::{Duration, Instant};

use anyhow::ensure;
use bytesize::ByteSize;
use epochring_companion::{Compactor, Merged};
use epochring_protocol::time;
use epochring_runtime::clock;
use epochring_service::output;
use epochring_store::blocks::Progress;
use indicatif::{ProgressBar, ProgressFinish};

use crate::commands::ReportFlags;

const RECLAIM_POLL: Duration = Duration::from_millis(200);
const RECLAIM_TIME_MAX: Duration = Duration::from_secs(3600);

/// Compaction leaves the last minute or two, so only an older backlog is worth a remark.
const LAG_SECONDS_MAX: u64 = 300;

pub(super) async fn run(flags: ReportFlags) -> anyhow::Result<()> {
    let store = epochring_store::open(&flags.cluster.cluster)?;
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let show = move |merged| bar.set_message(summary(merged));
    let merged = Compactor::new(store.clone(), show).merge_all().await?;
    let began = Instant::now();
    while !store.reclaim().await? {
        ensure!(
            began.elapsed() < RECLAIM_TIME_MAX,
            "all is merged, and the nodes are still freeing the space; `epochring cluster status` shows their work"
        );
        clock::sleep(RECLAIM_POLL).await;
    }
    if flags.json {
        output::json(&merged)?
    } else {
        output::note(summary(merged))
    }
    ensure!(
        merged.blocks_unreadable == 0,
        "{} could not be read, and stayed as they were; run `epochring cluster repair`",
        output::count(merged.blocks_unreadable, "block")
    );
    Ok(())
}

fn summary(Merged { values_retired, blocks_written, bytes_written, .. }: Merged) -> String {
    if values_retired + blocks_written == 0 {
        return "there was nothing to merge".into();
    }
    let (blocks, bytes) = (output::count(blocks_written, "block"), ByteSize(bytes_written));
    format!("wrote {blocks} of {bytes} in all, in place of {values_retired} smaller values")
}

/// The line of `cluster status`.
pub(super) fn describe(
    Progress { blocks, packs, bytes, is_partial, waiting_since }: &Progress,
) -> String {
    let (blocks, packs) = (output::count(*blocks, "block"), output::count(*packs, "pack"));
    let state = match *waiting_since {
        None => "all is merged".into(),
        Some(second) if second + LAG_SECONDS_MAX >= clock::second() => {
            format!("merged up to {}", time::show(second))
        }
        Some(second) => format!("behind, merged up to {}", time::show(second)),
    };
    let over = if *is_partial { "over " } else { "" };
    format!("Compaction: {state}; {over}{blocks} and {packs}, {}", ByteSize(*bytes))
}

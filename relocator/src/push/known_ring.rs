//! Remembers that a cluster's ring has several nodes.
//!
//! A relocator may be given one node's address, and learn the others from it. If that node comes
//! back empty and founds a ring of one, the spool must not drain into it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::log::Failures;
use epochring_runtime::{clock, files};
use epochring_store::Store;
use tokio::task::block_in_place;

const POLL: Duration = Duration::from_millis(500);

/// Tells the store what an earlier run knew, and returns a task that saves what this run learns.
pub(crate) fn restore(
    dir: &Path,
    address: &str,
    store: Arc<dyn Store>,
) -> impl Future<Output = ()> + use<> {
    // The marker is an empty file, named after the address since another may be another cluster.
    let path = dir.join(format!("ring-{:08x}", crc32fast::hash(address.as_bytes())));
    let mut is_saved = block_in_place(|| files::metadata(&path).is_ok());
    if is_saved {
        store.expect_several_nodes();
    }
    async move {
        let mut failures = Failures::default();
        while !is_saved {
            clock::sleep(POLL).await;
            if store.has_several_nodes() {
                let saved = block_in_place(|| files::touch(&path));
                failures.note(format_args!("cannot write {}", path.display()), &saved);
                is_saved = saved.is_ok();
            }
        }
    }
}

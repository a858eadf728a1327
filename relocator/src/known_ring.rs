//! Remembers that a cluster's ring has several nodes.
//!
//! A relocator may be given one node's address, and learn the others from it. If that node comes
//! back empty and founds a ring of one, the spool must not drain into it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::files;
use epochring_runtime::log::Failures;
use epochring_store::Store;
use tokio::task::block_in_place;

const POLL: Duration = Duration::from_millis(500);

/// An empty file. With another address it is another cluster.
fn marker(dir: &Path, address: &str) -> PathBuf {
    dir.join(format!("ring-{:08x}", crc32fast::hash(address.as_bytes())))
}

/// Tells the store what an earlier run knew, and returns a task that notes what this one learns.
pub(crate) fn recall(
    dir: &Path,
    address: &str,
    store: Arc<dyn Store>,
) -> impl Future<Output = ()> + use<> {
    let path = marker(dir, address);
    let mut is_noted = block_in_place(|| path.exists());
    if is_noted {
        store.expect_several_nodes();
    }
    async move {
        let mut failures = Failures::default();
        while !is_noted {
            tokio::time::sleep(POLL).await;
            if store.has_several_nodes() {
                let noted = block_in_place(|| files::touch(&path));
                failures.note(format_args!("cannot write {}", path.display()), &noted);
                is_noted = noted.is_ok();
            }
        }
    }
}

//! What becomes of background work that panics. The runtime would drop it in silence, and the
//! daemon would look well while it did nothing.
//!
//! A loop that keeps no state of its own is [`supervised`]. A stage whose queue or files go with
//! it is [`Vital`].

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;

/// Keeps work that panics at once from filling the log.
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Runs work to its end, and starts it again whenever it panics.
pub async fn supervised<F: Future>(name: &str, mut start: impl FnMut() -> F) -> F::Output {
    loop {
        if let Ok(output) = AssertUnwindSafe(start()).catch_unwind().await {
            return output;
        }
        tracing::error!("{name} crashed, and starts again");
        crate::clock::sleep(RESTART_PAUSE).await;
    }
}

/// Ends the process if the work that holds it panics. Every daemon recovers from a kill, so
/// whatever runs it can start it again.
#[derive(Debug)]
pub struct Vital(pub &'static str);

impl Drop for Vital {
    fn drop(&mut self) {
        if std::thread::panicking() {
            tracing::error!("{} crashed, so this process stops", self.0);
            std::process::exit(1);
        }
    }
}

/// Runs work as [`Vital`].
pub async fn vital<F: Future>(name: &'static str, work: F) -> F::Output {
    let _vital = Vital(name);
    work.await
}

/// Lowers this thread's priority. A program that only uses the library keeps its own.
pub(crate) fn give_way(niceness: i32) {
    // On other systems a niceness applies to the whole process.
    #[cfg(all(feature = "rustix", target_os = "linux"))]
    if let Err(error) = rustix::process::nice(niceness) {
        tracing::warn!("background work runs at full priority: {error}");
    }
    _ = niceness;
}

/// Runs long work on a thread that gives way to all others.
pub async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<T> {
    const NICENESS: i32 = 19;
    let (done, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("background".into()).spawn(move || {
        give_way(NICENESS);
        // The caller may leave meanwhile, and then nobody wants the outcome.
        _ = done.send(work());
    })?;
    outcome.await.map_err(|_| std::io::Error::other("the work crashed; see the log"))
}

/// Runs blocking work on this thread without holding up other tasks. On the single-threaded runtime
/// of a test with a simulated clock, where Tokio's own function panics, it just runs the work.
pub fn block_in_place<T>(work: impl FnOnce() -> T) -> T {
    match tokio::runtime::Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(tokio::runtime::RuntimeFlavor::CurrentThread) => work(),
        _ => tokio::task::block_in_place(work),
    }
}

/// The same, unless the work `is_brief`: quicker than a thread is to hand over its other tasks.
pub fn block_unless<T>(is_brief: bool, work: impl FnOnce() -> T) -> T {
    if is_brief { work() } else { block_in_place(work) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn supervised_work_starts_again_after_a_panic() {
        let mut starts = 0;
        let work = || {
            starts += 1;
            async move { Some(starts).filter(|starts| *starts > 1).expect("a planned panic") }
        };
        assert_eq!(supervised("the test", work).await, 2);
    }

    /// It runs itself again as the process that is to end.
    #[tokio::test]
    async fn a_panic_in_vital_work_ends_the_process() {
        const AS_CHILD: &str = "EPOCHRING_TEST_PANIC";
        if std::env::var_os(AS_CHILD).is_some() {
            _ = tokio::spawn(vital("the test", async { panic!("a planned panic") })).await;
            return;
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        let ended = child.arg("a_panic_in_vital_work").env(AS_CHILD, "").output().unwrap();
        assert_eq!(ended.status.code(), Some(1));
    }
}

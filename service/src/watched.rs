//! A value that is read from files, and read again when they change.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use epochring_runtime::{files, lock};

const POLL_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Watched<T>(Arc<Mutex<Arc<T>>>);

impl<T: Send + Sync + 'static> Watched<T> {
    pub fn fixed(value: T) -> Self {
        Self(Arc::new(Mutex::new(Arc::new(value))))
    }

    /// If a later reading fails, that is logged and the last good value stays.
    pub fn read<const N: usize>(
        paths: [PathBuf; N],
        parse: impl Fn(&[String]) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<Self> {
        let texts = read_all(&paths)?;
        let watched = Self::fixed(parse(&texts)?);
        let value = Arc::downgrade(&watched.0);
        let watch = move || watch(&value, &paths, texts, parse);
        std::thread::Builder::new().name("watcher".into()).spawn(watch)?;
        Ok(watched)
    }

    pub fn get(&self) -> Arc<T> {
        lock(&self.0).clone()
    }
}

fn read_all(paths: &[PathBuf]) -> anyhow::Result<Vec<String>> {
    paths.iter().map(|path| files::read_text(path)).collect()
}

/// Compares contents, since a file that is swapped in may have an old mtime.
fn watch<T>(
    value: &Weak<Mutex<Arc<T>>>,
    paths: &[PathBuf],
    first: Vec<String>,
    parse: impl Fn(&[String]) -> anyhow::Result<T>,
) {
    let mut seen = Some(first);
    loop {
        std::thread::sleep(POLL_PERIOD);
        let (Some(value), texts) = (value.upgrade(), read_all(paths)) else { return };
        if texts.as_ref().ok() == seen.as_ref() {
            continue;
        }
        seen = texts.as_ref().ok().cloned();
        match texts.and_then(|texts| parse(&texts)) {
            Ok(fresh) => {
                *lock(&value) = Arc::new(fresh);
                tracing::info!("read {} again", paths[0].display());
            }
            Err(error) => tracing::error!("going on with what was read before: {error:#}"),
        }
    }
}

//! A benchmark's own cluster, in a temporary folder.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use epochring_service::daemon::FOLLOW_PARENT_FLAG;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use crate::commands::up::ClusterFile;

const WAIT_MAX: Duration = Duration::from_secs(120);

pub(super) struct Testbed {
    pub addresses: ClusterFile,
    up: Child,
    dir: TempDir,
}

/// Such variables are hidden from the benchmark's cluster. The others are kept, for tuning.
fn is_for_a_real_cluster(variable: &OsStr) -> bool {
    let name = variable.to_str().and_then(|name| name.strip_prefix("EPOCHRING_"));
    let starts = ["STORE", "SECRET", "TOKENS", "TLS_CERT", "TLS_KEY", "BIND", "ADVERTISE", "ALLOW"];
    name.is_some_and(|name| starts.iter().any(|start| name.starts_with(start)))
}

impl Testbed {
    pub async fn start(parent: &Path, store: Option<&str>) -> anyhow::Result<Self> {
        if let Some(address) = store {
            let store = epochring_store::open(address)?;
            let expiry = store.client_expiry().context("--store is an s3:// or riak:// address")?;
            ensure!(expiry.retention().await.is_err(), "{address} is in use; give a new prefix");
        }
        let dir = TempDir::with_prefix_in("epochring-bench-", parent).with_context(|| {
            format!("cannot make a folder in {}; pick another with --dir", parent.display())
        })?;
        let mut up = Command::new(std::env::current_exe()?)
            .args(["up", "--free-ports", "--no-restart", "--log=warn", FOLLOW_PARENT_FLAG, "--dir"])
            .arg(dir.path())
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| !is_for_a_real_cluster(name)))
            .args(store.map(|address| format!("--store={address}")))
            .stdin(Stdio::piped())
            .spawn()
            .context("cannot start a cluster")?;
        let ready = timeout(WAIT_MAX, async {
            loop {
                if let Some(addresses) = ClusterFile::read(dir.path())? {
                    return Ok(addresses);
                }
                if let Some(status) = up.try_wait()? {
                    bail!("the cluster could not start ({status}); its reason is above");
                }
                sleep(Duration::from_millis(20)).await;
            }
        });
        let addresses = ready.await.context("the cluster did not become ready")??;
        Ok(Self { addresses, up, dir })
    }

    pub fn pid(&self) -> u32 {
        self.up.id().unwrap_or_default()
    }

    pub async fn stop(mut self) -> anyhow::Result<()> {
        drop(self.up.stdin.take());
        timeout(WAIT_MAX, self.up.wait()).await.context("the cluster did not stop")??;
        tokio::task::block_in_place(|| self.dir.close())
            .context("cannot remove the cluster's folder")
    }
}

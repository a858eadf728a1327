//! The query server, which `up` and a console each start if its program is there.

use std::path::Path;

use epochring_console::ConsoleConfig;
use tokio_util::sync::CancellationToken;
use tracing::Level;

use super::child::{Child, Role};
use super::ports::Port;
use super::supervisor::WATCH_POLL;
use crate::query_program;

pub(super) fn plan(
    cluster: &str,
    commands: Option<&Path>,
    log: Level,
) -> anyhow::Result<Option<Child>> {
    let Some(program) = query_program::find()? else { return Ok(None) };
    let mut server = Child::new(Role::Query, "the query server", Port::reserve(0)?, &program);
    server.set("listen", server.port.address.to_string());
    server.set("cluster", cluster);
    server.set("log", log.as_str());
    commands.into_iter().for_each(|folder| server.set("commands", folder));
    Ok(Some(server))
}

/// Runs a console, and for one that names no query server, also one of its own.
pub async fn run_console(
    mut config: ConsoleConfig,
    log: Level,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    // Before its query server would say the same.
    epochring_store::open_checked(&config.cluster).await?;
    let own = || plan(&config.cluster, config.commands.as_deref(), log);
    let Some(mut server) = config.query.is_none().then(own).transpose()?.flatten() else {
        return epochring_console::run(config, stop).await;
    };
    config.query = Some(server.port.url());
    server.start()?;
    // It ends with this process, which holds its standard input.
    let watch = async {
        loop {
            tokio::time::sleep(WATCH_POLL).await;
            server.look_after(true)?;
        }
    };
    tokio::select! {
        ended = epochring_console::run(config, stop) => ended,
        failed = watch => failed,
    }
}

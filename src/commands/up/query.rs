//! The query server, which `up` and a console each start if its program is there.

use std::path::Path;

use epochring_console::ConsoleConfig;
use epochring_service::daemon::CommonFlags;
use epochring_service::gate::GateFlags;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::child::{Child, Role};
use super::ports::Interface;
use super::supervisor::WATCH_POLL;
use crate::query_program;

pub(super) fn plan(
    cluster: &str,
    commands: Option<&Path>,
    gate: &GateFlags,
    common: &CommonFlags,
) -> anyhow::Result<Option<Child>> {
    let Some(program) = query_program::find()? else { return Ok(None) };
    let private = Interface::private(gate);
    let mut server = Child::new(Role::Query, "the query server", (&private, 0), &program, common)?;
    server.set("cluster", cluster);
    commands.into_iter().for_each(|folder| server.set("commands", folder));
    Ok(Some(server))
}

/// Runs a console, and also a query server unless the console is told of another.
pub async fn run_console(
    config: ConsoleConfig,
    common: &CommonFlags,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let (started, to_watch) = oneshot::channel();
    let start = |config: &ConsoleConfig| {
        let planned = plan(&config.cluster, config.commands.as_deref(), &config.gate, common)?;
        let Some(mut server) = planned else { return Ok(None) };
        server.start()?;
        let url = server.port.url();
        Ok(started.send(server).ok().map(|()| url))
    };
    // It ends with this process, which holds its standard input.
    let watch = async {
        let Ok(mut server): Result<Child, _> = to_watch.await else {
            return std::future::pending().await;
        };
        loop {
            tokio::time::sleep(WATCH_POLL).await;
            server.supervise(true)?;
        }
    };
    tokio::select! {
        ended = epochring_console::run(config, start, stop) => ended,
        failed = watch => failed,
    }
}

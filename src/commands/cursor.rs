//! `epochring cursor`

use anyhow::bail;
use epochring_consumer_lib::{Client, Cursor, Error, NamedCursor};
use epochring_monitoring::json;
use epochring_protocol::time;
use epochring_runtime::clock;
use epochring_service::output;

use super::{ReportFlags, Target, print};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the named cursors, with their lag. With --json, also their values
    List(ReportFlags),
    /// Create a cursor for a consumer or a group, so that it misses nothing from then on
    #[command(after_help = time::HELP)]
    Add {
        #[command(flatten)]
        target: Target,
        /// A time, or a cursor's value
        #[arg(long, value_name = "T|VALUE", value_parser = parse_position, default_value = "now")]
        from: Cursor,
    },
    /// Move a cursor or a group back or forward. Running consumers continue from there after their next commit
    #[command(after_help = time::HELP)]
    Rewind {
        #[command(flatten)]
        target: Target,
        /// A time, or a cursor's value
        #[arg(long, value_name = "T|VALUE", value_parser = parse_position)]
        to: Cursor,
    },
    /// Remove a cursor or a group. Its consumers fail at their next commit
    Remove(Target),
}

fn parse_position(text: &str) -> Result<Cursor, String> {
    text.parse().or_else(|_| super::parse_start(text))
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    let (Target { name, cluster }, cursor, is_new) = match command {
        Command::List(flags) => return list(&flags).await,
        Command::Remove(Target { name, cluster }) => {
            Client::new(&cluster.cluster)?.remove_cursor(&name).await?;
            output::note(format_args!("removed {name}"));
            return Ok(());
        }
        Command::Add { target, from } => (target, from, true),
        Command::Rewind { target, to } => (target, to, false),
    };
    let client = Client::new(&cluster.cluster)?;
    match (client.cursor(&name).await, is_new) {
        (Ok(_), true) => bail!("{name} exists; move it with `epochring cursor rewind`"),
        (Err(error @ Error::NoSuchCursor(_)), false) => return Err(error.into()),
        // Setting a damaged cursor repairs it.
        (Ok(_) | Err(Error::Other(_)), false) | (Err(Error::NoSuchCursor(_)), true) => {}
        (Err(error), _) => return Err(error.into()),
    }
    let place = time::show(cursor.second());
    client.set_cursor(&name, cursor).await?;
    output::note(format_args!("{name} is at {place}"));
    Ok(())
}

async fn list(flags: &ReportFlags) -> anyhow::Result<()> {
    let cursors = Client::new(&flags.cluster.cluster)?.cursors().await?;
    if flags.json {
        return output::json(&Vec::from_iter(cursors.iter().map(json::cursor)));
    }
    let row = |named: NamedCursor| {
        let age = clock::second().saturating_sub(named.committed);
        [
            named.name,
            time::show(named.cursor.second()),
            output::span(named.lag_seconds),
            format!("{} ago", output::span(age)),
            if named.members > 0 { named.members.to_string() } else { "-".into() },
            named.reads.unwrap_or("-".into()),
        ]
    };
    let heading = ["NAME", "AT", "LAG", "COMMITTED", "MEMBERS", "READS"];
    let if_empty = "there are no cursors; `epochring tail --cursor NAME` creates one";
    print::list(heading, cursors.into_iter().map(row), if_empty)
}

//! `epochring cluster`

mod balance;
mod compact;
mod progress;
mod retention;
mod retire;
mod status;
mod wait;

use epochring_monitoring::cluster::ClusterClient;
use epochring_protocol::client;
use epochring_protocol::policy::Change;
use epochring_service::output;

use super::{ClusterFlag, ReportFlags, print};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the nodes, their background work, their companions, and each relocator's event counts
    Status(ReportFlags),

    /// Wait until every node is up and can reach the others, as between the steps of a rolling restart
    Wait(wait::Args),

    /// Add an empty node to the ring, or give a member another weight or zone
    Join {
        /// Where the node listens
        #[arg(value_parser = client::parse_url)]
        url: String,

        /// Its share of the keys, from 1 to 32 [default: the node's own --weight]
        #[arg(long, value_name = "N")]
        weight: Option<u8>,

        /// Its rack or room [default: the node's own --zone]
        #[arg(long)]
        zone: Option<String>,

        #[command(flatten)]
        flags: ChangeFlags,
    },

    /// Move a node's keys to the others, and take it out of the ring
    Leave {
        /// The node's name
        name: String,

        /// Remove it even if it does not answer. Its keys are then restored from their other copies
        #[arg(long)]
        force: bool,

        #[command(flatten)]
        flags: ChangeFlags,
    },

    /// Replace a member, dead or alive, with an empty node, which takes over its keys
    Replace {
        /// The member's name
        name: String,

        /// Where the new node listens
        #[arg(value_parser = client::parse_url)]
        url: String,

        #[command(flatten)]
        flags: ChangeFlags,
    },

    /// Make every node check all its records, and compare all its keys with the others
    Repair(ChangeFlags),

    /// Merge all that is stored into blocks now, and wait until the space is back. Companions also do this by themselves
    Compact(ReportFlags),
    /// Tell readers to stop waiting for a relocator whose machine is gone for good
    Retire(retire::Args),

    /// Show or set how long values are kept
    Retention(retention::Args),

    /// Propose which relocator each sender should point at, from their measured rates
    Balance(ReportFlags),
}

#[derive(Debug, clap::Args)]
pub struct ChangeFlags {
    /// Return as soon as the work has started. The nodes continue it in any case, also after Ctrl-C
    #[arg(long)]
    no_wait: bool,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    let (change, flags, outcome) = match command {
        Command::Status(flags) => return status::run(flags).await,
        Command::Wait(args) => return wait::run(args).await,
        Command::Balance(flags) => return balance::run(flags).await,
        Command::Compact(flags) => return compact::run(flags).await,
        Command::Retire(args) => return retire::run(args).await,
        Command::Retention(args) => return retention::run(args).await,
        Command::Join { url, weight, zone, flags } => {
            let outcome = format!("{url} holds its keys");
            (Change::Join { url, weight, zone }, flags, outcome)
        }
        Command::Leave { name, force, flags } => {
            let outcome = format!("{name} is out of the ring; stop it, and delete its folder");
            (Change::Leave { name, force }, flags, outcome)
        }
        Command::Replace { name, url, flags } => {
            let outcome = format!("{url} holds the keys of {name}");
            (Change::Replace { name, url }, flags, outcome)
        }
        Command::Repair(flags) => {
            (Change::Repair, flags, "every record is on all its owners".into())
        }
    };
    let (admin, given) = (ClusterClient::default(), &flags.cluster.cluster);
    // The node that was named may be the one that leaves.
    let (ring, _) = admin.nodes(given).await?;
    let known = ring.members.iter().map(|member| member.url.as_str());
    let mut cluster = Vec::from_iter([given.as_str()].into_iter().chain(known)).join(",");
    let version = admin.order(given, &change).await?;
    if matches!(change, Change::Leave { .. }) && ring.members.len() <= 3 {
        output::note("the ring will have fewer than three nodes, and so fewer than three copies");
    }
    if flags.no_wait {
        output::note("started; `epochring cluster status` shows how far it has come");
        return Ok(());
    }
    if let Change::Replace { url, .. } = &change {
        cluster += &format!(",{url}");
    }
    progress::follow(&admin, &cluster, version, matches!(change, Change::Repair)).await?;
    print::note(outcome);
    Ok(())
}

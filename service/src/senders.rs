//! Who may send to a port that takes no token.

use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use ipnet::IpNet;

use crate::gate::{Gate, is_loopback};

/// The networks that may send. An empty list allows all.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Security")]
pub struct Senders {
    /// The networks that may send by UDP or TCP, which have no token, such as 10.0.0.0/8.
    /// Needed beyond loopback
    #[arg(long, env = "EPOCHRING_ALLOW", value_name = "NETWORK", value_delimiter = ',')]
    #[arg(value_parser = parse_network)]
    allow: Vec<IpNet>,
}

fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "a network is written as 10.0.0.0/8, fd00::/8 or 192.0.2.7")
}

impl Senders {
    #[inline]
    pub fn includes(&self, sender: SocketAddr) -> bool {
        let holds = |network: &IpNet| network.contains(&sender.ip().to_canonical());
        self.allow.is_empty() || self.allow.iter().any(holds)
    }

    /// As the flag takes them, if there are any.
    pub fn list(&self) -> Option<String> {
        let list = Vec::from_iter(self.allow.iter().map(IpNet::to_string)).join(",");
        Some(list).filter(|list| !list.is_empty())
    }

    /// Refuses to be open to all unless that was asked for.
    pub fn check_address(
        &self,
        address: SocketAddr,
        flag: &str,
        gate: &Gate,
    ) -> anyhow::Result<()> {
        ensure!(
            is_loopback(address) || !self.allow.is_empty() || gate.flags().insecure,
            "{flag} {} is beyond loopback, and datagrams have no token; name the networks that may \
             send with --allow, or let anyone send with --insecure",
            address.ip()
        );
        Ok(())
    }
}

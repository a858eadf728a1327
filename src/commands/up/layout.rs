//! Which processes `up` runs, with which ports, folders and flags.

use std::path::Path;

use anyhow::{Context, ensure};
use epochring_service::daemon::CommonFlags;
use epochring_storage_node::{HTTP_PORT, PB_PORT, StoredRing};
use tracing::Level;

use super::child::{Child, Role};
use super::ports::{Interface, Port};
use super::{Args, query};

pub(super) const NODES_MAX: u8 = 64;
const DEFAULT_NODES: usize = 3;
const UDP_PORT: u16 = 8514;
const INGEST_PORT: u16 = 8515;
const CONSOLE_PORT: u16 = 8090;

pub(super) struct Layout {
    pub cluster: String,
    pub udp: Port,
    /// Nodes, then companions, the query server if there is one, the console, and last the relocator.
    pub children: Vec<Child>,
}

impl Layout {
    pub fn plan(args: &Args, common: &CommonFlags) -> anyhow::Result<Self> {
        let unusable = || format!("cannot use {}", args.dir.display());
        let dir = args.dir.canonicalize().with_context(unusable)?;
        let names = if args.store.is_some() { Vec::new() } else { node_names(&dir, args.nodes)? };
        let fixed = |port| if args.free_ports { 0 } else { port };
        let public = Interface::public(args.bind, args.advertise.as_deref(), &args.gate);
        let private = Interface::private(&args.gate);
        let mut common = common.clone();
        // Eight processes saying where they listen would bury what `up` has to say.
        if common.log == Level::INFO {
            common.log = Level::WARN;
        }
        let program = std::env::current_exe().context("cannot find this program")?;
        let child = |role, name: &str, place| Child::new(role, name, place, &program, &common);

        let (mut nodes, mut companions) = (Vec::new(), Vec::new());
        for name in &names {
            let [port, pb] =
                [HTTP_PORT, PB_PORT].map(|it| if nodes.is_empty() { fixed(it) } else { 0 });
            let (mut node, pb) = (child(Role::Node, name, (&public, port))?, public.reserve(pb)?);
            let mut companion =
                child(Role::Companion, &format!("the companion of {name}"), (&private, 0))?;
            node.set("pb-listen", pb.address.to_string());
            node.pb = Some(pb);
            node.set("dir", dir.join(name));
            node.set("name", name);
            // In a new folder, this makes the retention apply from the very first write.
            args.retention.inspect(|retention| node.set("retention", retention.to_string()));
            node.set("companion", companion.port.url());
            companion.set("node", node.port.url());
            nodes.push(node);
            companions.push(companion);
        }
        let urls = Vec::from_iter(nodes.iter().map(|node| node.port.url()));
        let ring =
            Vec::from_iter(names.iter().zip(&urls).map(|(name, url)| format!("{name}={url}")));
        nodes.iter_mut().for_each(|node| node.set("ring", ring.join(",")));

        let cluster = args.store.clone().unwrap_or_else(|| urls.join(","));
        if !epochring_store::is_ring(&cluster) {
            let mut companion = child(Role::Companion, "the companion", (&public, 0))?;
            companion.set("store", &cluster);
            companion.set("advertise", companion.port.url());
            companions.push(companion);
        }
        let mut console = child(Role::Console, "the console", (&public, fixed(CONSOLE_PORT)))?;
        console.set("cluster", &cluster);
        let query = query::plan(&cluster, args.commands.as_deref(), &args.gate, &common)?;
        query.iter().for_each(|query| console.set("query", query.port.url()));
        if let Some(folder) = &args.commands {
            ensure!(folder.is_dir(), "--commands {} is no folder", folder.display());
            companions.iter_mut().chain([&mut console]).for_each(|it| it.set("commands", folder));
        }
        let udp = public.reserve_with_udp(fixed(UDP_PORT))?;
        let mut relocator = child(Role::Relocator, "the relocator", (&public, fixed(INGEST_PORT)))?;
        relocator.set("dir", dir.join("relocator"));
        relocator.set("udp", udp.address.to_string());
        relocator.set("cluster", &cluster);
        relocator.set("advertise", &public.host);
        let given = [
            ("allow", &args.senders.list()),
            ("codec", &args.codec),
            ("time-field", &args.time_field),
            ("type-field", &args.type_field),
            ("zone", &args.zone),
            ("sender-field", &args.sender_field),
        ];
        for (flag, value) in given {
            value.iter().for_each(|value| relocator.set(flag, value));
        }
        let children = nodes.into_iter().chain(companions).chain(query).chain([console, relocator]);
        Ok(Self { cluster, udp, children: children.collect() })
    }
}

pub(super) fn node_name(number: usize) -> String {
    format!("node-{number}")
}

/// The nodes that `up` started in this folder and that are still in the ring.
fn node_names(dir: &Path, wanted: Option<u8>) -> anyhow::Result<Vec<String>> {
    // Any one node knows the ring, even if the folders of others were lost.
    let stored =
        (1..=NODES_MAX.into()).map(|number| StoredRing::read(&dir.join(node_name(number))));
    let stored = Vec::from_iter(stored.collect::<Result<Vec<_>, _>>()?.into_iter().flatten());
    let Some(newest) = stored.iter().max_by_key(|ring| ring.version) else {
        return Ok((1..=wanted.map_or(DEFAULT_NODES, usize::from)).map(node_name).collect());
    };
    let founders = stored.iter().map(|ring| ring.founders).max().unwrap_or(0);
    let mut names = Vec::from_iter((1..=founders).map(node_name));
    names.retain(|name| newest.names.contains(name));
    ensure!(!names.is_empty(), "all nodes in {} have left their ring", dir.display());
    ensure!(
        wanted.is_none_or(|wanted| usize::from(wanted) == names.len()),
        "{} holds a ring of {}; leave out --nodes and change it with `epochring cluster join` or \
         `leave`, or pick another folder with --dir",
        dir.display(),
        names.len()
    );
    Ok(names)
}

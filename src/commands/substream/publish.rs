//! `substream add` and `substream apply`

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use epochring_monitoring::Catalog;
use epochring_monitoring::cluster::ClusterClient;
use epochring_protocol::status::CompanionStatus;
use epochring_service::output;
use epochring_substreams::{Program, Registry};
use tokio::task::block_in_place;

use super::draft::{DefinitionFlags, Draft};
use super::{files, open};
use crate::commands::ClusterFlag;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true).args(["jq", "wasm", "command", "search"]))]
pub struct AddArgs {
    /// Letters, digits, `-`, `_` and `.`
    name: String,

    #[command(flatten)]
    definition: DefinitionFlags,

    #[command(flatten)]
    cluster: ClusterFlag,
}

#[derive(Debug, clap::Args)]
pub struct ApplyArgs {
    /// TOML files, or folders of them. Each table is a substream, with the flags of `add` as keys
    #[arg(value_name = "FILE|DIR", required = true)]
    paths: Vec<PathBuf>,

    /// Also remove every substream that the files do not define, whoever added it
    #[arg(long)]
    prune: bool,

    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub(super) async fn add(AddArgs { name, definition, cluster }: AddArgs) -> anyhow::Result<()> {
    let draft = block_in_place(|| definition.draft())?;
    Registry::check_name(&name)?;
    publish(&cluster, BTreeMap::from([(name, draft)]), false, false).await
}

pub(super) async fn apply(args: ApplyArgs) -> anyhow::Result<()> {
    let drafts = block_in_place(|| files::read(&args.paths))?;
    publish(&args.cluster, drafts, args.prune, args.dry_run).await
}

/// Nothing is changed unless the cluster takes every draft.
async fn publish(
    cluster: &ClusterFlag,
    mut drafts: BTreeMap<String, Draft>,
    prunes: bool,
    is_dry: bool,
) -> anyhow::Result<()> {
    let (store, mut registry) = open(cluster).await?;
    check_against_companions(cluster, &mut drafts).await?;
    let names = registry.histories().flatten().map(|history| history.name().to_owned());
    let names = names.filter(|name| !name.starts_with(Registry::GRAPH_PREFIX));
    let pruned = Vec::from_iter(names.filter(|name| prunes && !drafts.contains_key(name)));
    let catalog = Catalog::open(&cluster.cluster)?;
    for name in &pruned {
        catalog.check_unread(name).await?;
    }
    for (name, Draft { mut definition, module }) in drafts {
        let current = registry.history(&name).ok().map(|it| it.latest().definition.clone());
        // With no companion to ask, nothing says that the file has changed.
        if let Some(current) = current.as_ref().filter(|it| it.has_the_command_of(&definition)) {
            definition.command_sha256 =
                definition.command_sha256.or(current.command_sha256.clone());
        }
        if is_dry {
            output::note(match current {
                None => format!("{name} would be added"),
                Some(current) if current == definition => format!("{name} is unchanged"),
                Some(_) => format!("{name} would get a new version"),
            });
            continue;
        }
        if let Some(module) = module {
            module.store(&*store).await?;
        }
        output::note(match registry.add(&*store, &name, definition).await? {
            Some(version) => format!("{name} is live, as version {version}"),
            None => format!("{name} is unchanged"),
        });
    }
    for name in pruned {
        if !is_dry {
            registry.remove(&*store, &name).await?;
        }
        output::note(format_args!("{name} {} removed", if is_dry { "would be" } else { "is" }));
    }
    Ok(())
}

/// A companion holds every substream to its ceiling anyway. This tells the author at once, and
/// learns what each command's file holds.
async fn check_against_companions(
    cluster: &ClusterFlag,
    drafts: &mut BTreeMap<String, Draft>,
) -> anyhow::Result<()> {
    let is_command = |draft: &Draft| matches!(draft.definition.program, Program::Command(_));
    if drafts.values().all(|draft| draft.definition.limits.is_empty() && !is_command(draft)) {
        return Ok(());
    }
    let companions = companions(cluster).await?;
    for (name, draft) in drafts {
        let fits = |it: &CompanionStatus| draft.definition.limits.check(it.ceiling);
        companions.iter().try_for_each(fits).map_err(|cause| anyhow!("{name}: {cause}"))?;
        if let Program::Command(file) = &draft.definition.program {
            let digests =
                BTreeSet::from_iter(companions.iter().filter_map(|it| it.commands.get(file)));
            ensure!(
                digests.len() <= 1,
                "{name}: the companions have different files under the name {file}; give all the \
                 same one first"
            );
            draft.definition.command_sha256 = digests.first().copied().cloned();
        }
        if is_command(draft) && companions.iter().any(|companion| !companion.runs_commands) {
            output::note(format_args!(
                "{name} runs a command, and not every companion has a --commands folder; those \
                 without one will shed it"
            ));
        }
    }
    Ok(())
}

/// The status of each companion that answers.
pub(super) async fn companions(cluster: &ClusterFlag) -> anyhow::Result<Vec<CompanionStatus>> {
    let reports = ClusterClient::default().companions(&cluster.cluster).await?;
    Ok(reports.iter().filter_map(|report| report.companion.up()).cloned().collect())
}

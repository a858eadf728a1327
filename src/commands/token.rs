//! `epochring token`: the file of tokens, and the cluster's secret.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use epochring_blob::{NAME_RULE, is_plain_name};
use epochring_runtime::files;
use epochring_service::access::{Caller, Digest, Role, Tokens, new_token};
use epochring_service::output;

pub const EXAMPLES: &str = "Examples:
  epochring token secret secret
  (umask 077; epochring token add ops --role admin --tokens-file tokens > ops.token)
  epochring up --secret-file secret --tokens-file tokens
  epochring cluster status --token-file ops.token";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Print a new token, and add its digest to the file
    Add {
        /// Who it is for: letters, digits, `-`, `_` and `.`
        name: String,

        /// What it may do. May be repeated
        #[arg(long, required = true, value_delimiter = ',')]
        role: Vec<Role>,

        #[command(flatten)]
        file: FileFlag,
    },
    /// List the names in the file, and their roles
    List {
        /// Print the report as JSON
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        file: FileFlag,
    },
    /// Take a token out of the file
    Remove {
        /// The name that it was added under
        name: String,

        #[command(flatten)]
        file: FileFlag,
    },
    /// Write a new secret, for --secret-file of all the cluster's own processes
    Secret {
        /// A file that does not exist yet
        file: PathBuf,
    },
}

#[derive(Debug, clap::Args)]
pub struct FileFlag {
    /// The file that the daemons read. Copy it to each machine after a change
    #[arg(long, env = "EPOCHRING_TOKENS_FILE", value_name = "FILE")]
    tokens_file: PathBuf,
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add { name, role, file } => add(&file.tokens_file, name, role),
        Command::List { json, file } => list(&file.tokens_file, json),
        Command::Remove { name, file } => remove(&file.tokens_file, &name),
        Command::Secret { file } => write_secret(&file),
    }
}

fn add(path: &Path, name: String, roles: Vec<Role>) -> anyhow::Result<()> {
    ensure!(is_plain_name(&name), "{name:?} cannot name a token; use {NAME_RULE}");
    let (file, text) = open_locked(path, true)?;
    let (is_taken, shown) = (has(path, &text, &name)?, path.display());
    ensure!(!is_taken, "{shown} has a token {name}; remove that first, or pick another name");
    let (token, roles) = (new_token()?, Caller { name: None, roles }.role_list());
    let gap = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
    let line = format!("{gap}{name} {roles} {}\n", Digest::of(token.as_bytes()));
    (file.write_all_at(line.as_bytes(), text.len() as u64).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))?;
    output::note(format!("added {name} with the roles {roles}; its token is shown only this once"));
    output::line(token)
}

fn list(path: &Path, json: bool) -> anyhow::Result<()> {
    let tokens = Tokens::parse(&path.display().to_string(), &files::read_text(path)?)?;
    if json {
        return output::json(&tokens.holders());
    }
    let row = |holder: &Caller| [holder.name.clone().unwrap_or_default(), holder.role_list()];
    super::print::table(["NAME", "ROLES"], tokens.holders().into_iter().map(row))
}

fn remove(path: &Path, name: &str) -> anyhow::Result<()> {
    let (file, text) = open_locked(path, false)?;
    ensure!(has(path, &text, name)?, "{} has no token {name:?}", path.display());
    let rest = Tokens::without(&text, name);
    // The file is replaced by a rename, since a daemon that read half would refuse good tokens.
    let replace = || {
        let (path, was) = (fs::canonicalize(path)?, file.metadata()?);
        let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
        fchown(draft.as_file(), Some(was.uid()), Some(was.gid()))?;
        draft.as_file().set_permissions(was.permissions())?;
        draft.write_all(rest.as_bytes()).and_then(|()| draft.as_file().sync_all())?;
        io::Result::Ok(draft.persist(path).map(drop)?)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))?;
    output::note(format_args!("removed {name}"));
    Ok(())
}

pub fn write_secret(path: &Path) -> anyhow::Result<()> {
    let secret = new_token()? + "\n";
    let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    let write = |mut file: File| file.write_all(secret.as_bytes()).and_then(|()| file.sync_all());
    created.and_then(write).with_context(|| format!("cannot create {}", path.display()))
}

/// Reads the file under an exclusive lock, so that concurrent commands lose no change.
fn open_locked(path: &Path, creates: bool) -> anyhow::Result<(File, String)> {
    let open = || loop {
        let mut file =
            OpenOptions::new().read(true).write(true).create(creates).mode(0o640).open(path)?;
        file.lock()?;
        // The previous holder of the lock may have replaced the file.
        if file.metadata()?.ino() == fs::metadata(path)?.ino() {
            let mut text = String::new();
            file.read_to_string(&mut text)?;
            return io::Result::Ok((file, text));
        }
    };
    open().with_context(|| format!("cannot open {}", path.display()))
}

fn has(path: &Path, text: &str, name: &str) -> anyhow::Result<bool> {
    let tokens = Tokens::parse(&path.display().to_string(), text)?;
    Ok(tokens.holders().iter().any(|holder| holder.name.as_deref() == Some(name)))
}

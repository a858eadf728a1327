//! Settings from a TOML file. Each key is the name of a flag and becomes that flag's default,
//! so flags outrank the environment, which outranks the file.
//!
//! A file is either one role's, or has a table for each role under the settings that they share.

use std::path::Path;

use anyhow::{anyhow, ensure};
use clap::error::ErrorKind;
use clap::{Arg, Args, Command};
use epochring_runtime::files;
use toml::de::{DeTable, DeValue};

use crate::flags::ClientFlags;
use crate::gate::GateFlags;

/// The commands that take a file, in either program. Each names a table.
pub const ROLES: [&str; 8] =
    ["up", "node", "companion", "relocator", "agent", "console", "serve", "archive"];

/// What may stand above the tables, beside the flags for security.
const SHARED: [&str; 3] = ["log", "cluster", "commands"];

/// A settings file that has been parsed, but not yet checked against any flags.
#[derive(Debug)]
pub struct File {
    name: String,
    /// In the order of their lines.
    settings: Vec<Setting>,
    tables: Vec<(usize, String)>,
}

#[derive(Debug)]
struct Setting {
    line: usize,
    table: Option<String>,
    key: String,
    /// Absent if it holds what no flag can.
    values: Option<Vec<String>>,
}

impl File {
    /// Fails only on what is not TOML.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let (name, text) = (path.display().to_string(), files::read_text(path)?);
        let document = DeTable::parse(&text).map_err(|error| located(&name, &text, &error))?;
        let mut file = Self { name, settings: Vec::new(), tables: Vec::new() };
        file.add(&text, None, document.get_ref());
        file.settings.sort_by_key(|setting| setting.line);
        Ok(file)
    }

    fn add(&mut self, text: &str, table: Option<&str>, entries: &DeTable<'_>) {
        for (key, value) in entries {
            let (line, key) = (line_at(text, key.span().start), key.get_ref().to_string());
            let values = match value.get_ref() {
                DeValue::Table(inner) if table.is_none() => {
                    self.add(text, Some(&key), inner);
                    self.tables.push((line, key));
                    continue;
                }
                DeValue::Array(items) => items.iter().map(|it| flag_value(it.get_ref())).collect(),
                single => flag_value(single).map(|value| vec![value]),
            };
            self.settings.push(Setting { line, table: table.map(String::from), key, values });
        }
    }

    /// The roles that it has a table for.
    pub fn roles(&self) -> impl Iterator<Item = &str> {
        self.tables.iter().map(|(_, role)| &**role)
    }

    /// What is wrong in it for one role of `program`, by line.
    pub fn mistakes(&self, program: &Command, role: &str) -> Vec<(usize, String)> {
        let unknown_tables = self.tables.iter().filter(|(_, table)| !ROLES.contains(&&**table));
        let unknown_tables = unknown_tables.map(|(line, table)| {
            (*line, format!("`{table}` is no role{}", hint(table, ROLES.into_iter())))
        });
        let wrong =
            self.of(role).filter_map(|it| Some((it.line, self.flag_for(it, program, role).err()?)));
        let locate = |(line, text)| (line, format!("{}, line {line}: {text}", self.name));
        unknown_tables.chain(wrong).map(locate).collect()
    }

    /// Gives one role of `program` its defaults.
    pub fn apply(&self, mut program: Command, role: &str) -> anyhow::Result<Command> {
        let mistakes = Vec::from_iter(self.mistakes(&program, role).into_iter().map(|it| it.1));
        ensure!(mistakes.is_empty(), "{}", mistakes.join("\n"));
        for setting in self.of(role) {
            let Ok(Some(id)) = self.flag_for(setting, &program, role) else { continue };
            let values = setting.values.clone().unwrap_or_default();
            let give =
                |to: Command| to.mut_arg(&id, |it| it.default_values(values).required(false));
            let is_global = program.get_arguments().any(|global| *global.get_id() == id);
            program = if is_global { give(program) } else { program.mut_subcommand(role, give) };
        }
        Ok(program)
    }

    fn of(&self, role: &str) -> impl Iterator<Item = &Setting> {
        self.settings.iter().filter(move |it| it.table.as_ref().is_none_or(|table| table == role))
    }

    /// The flag that a setting is for. There is none for a shared one that this role has no use for.
    fn flag_for(
        &self,
        setting: &Setting,
        program: &Command,
        role: &str,
    ) -> Result<Option<clap::Id>, String> {
        let (key, flag) = (&setting.key, setting.key.replace('_', "-"));
        let own = program.find_subcommand(role).into_iter().flat_map(Command::get_arguments);
        let is_settable = |flag: &&Arg| !flag.is_hide_set() && flag.get_id() != "config";
        let flags = Vec::from_iter(own.chain(program.get_arguments()).filter(is_settable));
        let is_shared = setting.table.is_none() && !self.tables.is_empty();
        if is_shared {
            let security = ClientFlags::augment_args(GateFlags::augment_args(Command::new("")));
            let shared = Vec::from_iter(security.get_arguments().flat_map(names).chain(SHARED));
            if !shared.contains(&&*flag) {
                let hint = hint(&flag, shared.into_iter());
                return Err(format!(
                    "`{key}` is not shared by all roles, so it goes in a table{hint}"
                ));
            }
        }
        let Some(argument) = flags.iter().find(|it| names(it).contains(&&*flag)) else {
            let hint = hint(&flag, flags.into_iter().flat_map(names));
            let unknown = format!("`{key}` is no setting of {role}{hint}");
            return if is_shared { Ok(None) } else { Err(unknown) };
        };
        let values = setting.values.as_ref().ok_or(format!("`{key}` cannot hold a table"))?;
        if values.len() != 1 && !matches!(argument.get_action(), clap::ArgAction::Append) {
            return Err(format!("`{key}` takes one value"));
        }
        for value in values {
            check_value(argument, value).map_err(|cause| format!("`{key}` is wrong: {cause}"))?;
        }
        Ok(Some(argument.get_id().clone()))
    }
}

fn names(argument: &Arg) -> Vec<&str> {
    argument.get_long_and_visible_aliases().unwrap_or_default()
}

fn hint<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> String {
    let nearest = known.min_by_key(|name| strsim::damerau_levenshtein(wrong, name));
    let nearest = nearest.filter(|name| strsim::damerau_levenshtein(wrong, name) <= 2);
    nearest.map_or(String::new(), |name| format!("; did you mean `{}`?", name.replace('-', "_")))
}

/// Runs a flag's own parser, apart from the rules that tie it to other flags.
fn check_value(argument: &Arg, value: &str) -> Result<(), String> {
    let alone = Arg::new("value")
        .long("value")
        .value_parser(argument.get_value_parser().clone())
        .value_delimiter(argument.get_value_delimiter());
    let parsed =
        Command::new("").arg(alone).try_get_matches_from(["", &format!("--value={value}")]);
    let Err(error) = parsed else { return Ok(()) };
    let choices =
        Vec::from_iter(argument.get_value_parser().possible_values().into_iter().flatten());
    Err(match std::error::Error::source(&error) {
        Some(cause) => cause.to_string(),
        None if error.kind() == ErrorKind::InvalidValue && choices.is_empty() => {
            "it is empty".into()
        }
        None => {
            let shown = choices.iter().filter(|it| !it.is_hide_set()).map(|it| it.get_name());
            format!("it is one of {}", Vec::from_iter(shown).join(", "))
        }
    })
}

fn flag_value(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        DeValue::Datetime(time) => Some(time.to_string()),
        DeValue::Array(_) | DeValue::Table(_) => None,
    }
}

/// Reads the text of the file `name`. An error gives its line.
pub fn parse_toml<T: serde::de::DeserializeOwned>(name: &str, text: &str) -> anyhow::Result<T> {
    toml::from_str(text).map_err(|error| located(name, text, &error))
}

fn located(name: &str, text: &str, error: &toml::de::Error) -> anyhow::Error {
    let line = line_at(text, error.span().map_or(0, |span| span.start));
    anyhow!("{name}, line {line}: {}", error.message())
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

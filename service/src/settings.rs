//! Settings from a TOML file. Each key is the name of a flag and becomes that flag's default,
//! so flags outrank the environment, which outranks the file.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use toml::{Table, Value};

/// Gives `command` the defaults that a file holds.
pub fn apply_file(mut command: clap::Command, path: &Path) -> anyhow::Result<clap::Command> {
    let name = path.display();
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {name}"))?;
    let table: Table = parse_toml(&name.to_string(), &text)?;
    for (key, value) in table {
        let flag = key.replace('_', "-");
        let is_named = |arg: &&clap::Arg| {
            arg.get_long_and_visible_aliases().is_some_and(|names| names.contains(&&*flag))
        };
        let Some(argument) = command.get_arguments().find(is_named) else {
            bail!("{name}: `{key}` is no setting of {0}; see `{0} --help`", command.get_name());
        };
        let values = match value {
            Value::Array(items) => items.into_iter().map(flag_value).collect(),
            single => flag_value(single).map(|value| vec![value]),
        };
        let values = values.with_context(|| format!("{name}: `{key}` cannot hold a table"))?;
        let id = argument.get_id().clone();
        command = command.mut_arg(id, |argument| argument.default_values(values).required(false));
    }
    Ok(command)
}

/// Reads the text of the file `name`. An error gives its line.
pub fn parse_toml<T: serde::de::DeserializeOwned>(name: &str, text: &str) -> anyhow::Result<T> {
    toml::from_str(text).map_err(|error| {
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        anyhow!("{name}, line {line}: {}", error.message())
    })
}

fn flag_value(value: Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        Value::Boolean(flag) => Some(flag.to_string()),
        Value::Datetime(time) => Some(time.to_string()),
        Value::Array(_) | Value::Table(_) => None,
    }
}

/// Reads a length of time such as `500ms`, `5m`, `1h30m` or `10d`.
pub fn parse_duration(text: &str) -> Result<std::time::Duration, String> {
    let days_of_24_hours = jiff::SpanRelativeTo::days_are_24_hours();
    text.parse::<jiff::Span>()
        .and_then(|span| span.to_duration(days_of_24_hours)?.try_into())
        .map_err(|_| format!("{text:?} is not a length of time such as 500ms, 5m or 10d"))
}

//! The forms of output that several commands share.

use std::fmt::Display;

use epochring_service::output;

/// Writes text that may come from users to standard error, with control characters spelled out.
pub fn note(text: impl Display) {
    output::note(output::printable(&text.to_string()));
}

pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    output::table([heading.map(String::from)].into_iter().chain(rows))
}

/// Prints a table, or the note `if_empty` when there are no rows.
pub fn list<const N: usize>(
    heading: [&str; N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
    if_empty: &str,
) -> anyhow::Result<()> {
    if rows.len() == 0 {
        output::note(if_empty);
        return Ok(());
    }
    table(heading, rows)
}

/// Prints labels and their values, indented under the line before.
pub fn details(rows: Vec<(&str, String)>) -> anyhow::Result<()> {
    output::table(rows.into_iter().map(|(label, value)| [format!("    {label}"), value]))
}

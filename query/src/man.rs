//! This program's manual pages, which `epochring man` asks for.

use std::path::Path;

use anyhow::Context;

/// Those for `sql` and `archive` replace the other program's, which cannot know their flags.
pub fn write(program: clap::Command, dir: &Path) -> anyhow::Result<()> {
    let mut program = program.name("epochring").disable_help_subcommand(true);
    program.build();
    for command in program.get_subcommands().filter(|command| !command.is_hide_set()).cloned() {
        let command = match command.get_name() {
            "serve" => command.display_name("epochring-query").bin_name("epochring-query serve"),
            _ => command,
        };
        let written = clap_mangen::Man::new(command).generate_to(dir);
        written.with_context(|| format!("cannot write the pages to {}", dir.display()))?;
    }
    Ok(())
}

//! Shell completions and man pages, made from the command line's own definition.

use std::fs;
use std::path::Path;

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::Cli;

pub(crate) fn completions(shell: Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "archip", &mut script);
    Ok(runtime::print_line(String::from_utf8(script)?.trim_end())?)
}

pub(crate) fn man(directory: &Path) -> anyhow::Result<()> {
    let command = for_everybody(runtime::with_variables(Cli::command()));
    let written =
        fs::create_dir_all(directory).and_then(|()| clap_mangen::generate_to(command, directory));
    written.with_context(|| format!("cannot write man pages to {}", directory.display()))
}

/// A page is read by other users than the one whose run directory is the default here.
fn for_everybody(command: Command) -> Command {
    command.mut_arg("run_dir", |flag| {
        let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
        flag.hide_default_value(true).help(format!("{help} [default: /dev/shm/archip-UID]"))
    })
}

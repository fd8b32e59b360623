//! A program's start and end: arguments, logs, errors and exit codes.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{env, panic};

use clap::error::{ContextKind, ErrorKind};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::flags;

const BAD_USAGE: u8 = 2;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// An error that makes [`main`] exit with 2: for bad usage that only shows after parsing.
pub fn usage(message: impl Display) -> anyhow::Error {
    Usage(message.to_string()).into()
}

/// Writes a line to standard output. A reader that has gone away, as `head` does, is no error.
pub fn print_line(line: impl Display) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match writeln!(stdout, "{line}").and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Parses the arguments, prepares the process and calls `run`.
///
/// The exit code is 0 on success, 2 on bad usage and 1 otherwise; an error is one line on standard
/// error. Every `--some-flag` also reads `ARCHIP_SOME_FLAG`. Logs go to standard error at the level
/// of [`Common`](crate::Common)'s `--log`. A file that outgrows its limit is an error rather than a
/// `SIGXFSZ`, and the limit on open files is raised as far as it goes.
pub fn main<A: clap::Parser>(run: impl FnOnce(A) -> anyhow::Result<()>) -> ExitCode {
    let command = flags::with_variables(A::command());
    let fallback = command.get_name().trim_start_matches("archip-");
    let program = command.get_bin_name().unwrap_or(fallback).to_owned();
    let parsed = command.name(program.clone()).try_get_matches().and_then(|matches| {
        A::from_arg_matches(&matches).map(|args| (args, flags::log_level(&matches)))
    });
    let result = match parsed {
        Ok((args, level)) => prepare(&program, level).and_then(|()| run(args)),
        Err(error) if error.use_stderr() => Err(usage(describe(&error))),
        Err(help) => print_line(help.to_string().trim_end()).map_err(Into::into),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    complain(&program, &causes(&error));
    if error.is::<Usage>() { ExitCode::from(BAD_USAGE) } else { ExitCode::FAILURE }
}

fn prepare(program: &str, level: tracing::level_filters::LevelFilter) -> anyhow::Result<()> {
    // A handler that sets a flag nobody reads is the safe way to ignore a signal.
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::new(AtomicBool::new(false)))?;
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If this is refused, whatever runs out of descriptors later says so.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    // Reporting a failed log write would panic, since it goes to the same place.
    let logs = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    logs.with_max_level(level).with_target(false).try_init().map_err(anyhow::Error::from_boxed)?;

    // `println!` has no way to fail but a panic, which would read as a bug of ours.
    let (program, report_bug) = (program.to_owned(), panic::take_hook());
    panic::set_hook(Box::new(move |panic| match panic.payload_as_str() {
        Some(message) if message.starts_with("failed printing to std") => {
            complain(&program, message);
            std::process::exit(1);
        }
        _ => report_bug(panic),
    }));
    Ok(())
}

fn complain(program: &str, message: &str) {
    let line = format!("{program}: {}\n", message.replace(['\n', '\r'], " "));
    // There is nowhere left to report a failure of this.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// The whole chain, less the causes that an outer message already ends with.
fn causes(error: &anyhow::Error) -> String {
    let messages = error.chain().map(ToString::to_string);
    let join = |line: String, cause: String| {
        if line.ends_with(&cause) { line } else { format!("{line}: {cause}") }
    };
    messages.reduce(join).unwrap_or_default()
}

/// Folds clap's paragraphs into one line.
fn describe(error: &clap::Error) -> String {
    if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        return "a command or argument is missing; see --help".to_owned();
    }
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let mut parts: Vec<_> = paragraphs
        .filter(|part| !part.starts_with("Usage:") && !part.starts_with("For more information"))
        .map(|part| part.lines().map(str::trim).collect::<Vec<_>>().join(" "))
        .collect();
    parts.extend(culprit(error).map(|variable| format!("{variable} is set to that")));
    parts.push("see --help".to_owned());
    parts.join("; ")
}

/// The variable that a bad value may have come from: clap names only the flag.
fn culprit(error: &clap::Error) -> Option<String> {
    let flag = error.get(ContextKind::InvalidArg)?.to_string();
    let long = flag.strip_prefix("--")?.split(' ').next()?;
    let variable = flags::variable_of(long);
    let value = error.get(ContextKind::InvalidValue)?.to_string();
    (env::var(&variable).ok()? == value).then_some(variable)
}

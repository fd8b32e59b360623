//! The flags that every program takes, and where things go when no flag says.

use std::env;
use std::path::{Path, PathBuf};

use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Command};
use tracing::level_filters::LevelFilter;

/// The flags of every program. Flatten them into its arguments: subcommands then take them too.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct Common {
    /// The private directory, in memory, where peers meet and the cache keeps its pool
    #[arg(long, global = true, value_name = "DIR", default_value_os_t = default_run_dir())]
    pub run_dir: PathBuf,
    /// How much to log on standard error
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    #[arg(value_parser = level_parser(), ignore_case = true)]
    pub log: LevelFilter,
}

fn level_parser() -> impl TypedValueParser<Value = LevelFilter> {
    let levels = PossibleValuesParser::new(["off", "error", "warn", "info", "debug", "trace"]);
    levels.try_map(|level| level.parse::<LevelFilter>())
}

/// The value of `--log`, in whichever command it was declared.
pub(crate) fn log_level(matches: &ArgMatches) -> LevelFilter {
    let mut commands = std::iter::successors(Some(matches), |outer| Some(outer.subcommand()?.1));
    let level = commands.find_map(|command| command.try_get_one("log").ok()?.copied());
    level.unwrap_or(LevelFilter::INFO)
}

/// Lets each `--some-flag` that names no variable of its own read `ARCHIP_SOME_FLAG`.
/// [`main`](crate::main) does so by itself.
pub fn with_variables(command: Command) -> Command {
    command.mut_args(with_variable).mut_subcommands(with_variables)
}

pub(crate) fn variable_of(long: &str) -> String {
    format!("ARCHIP_{}", long.to_ascii_uppercase().replace('-', "_"))
}

fn with_variable(flag: Arg) -> Arg {
    let Some(variable) = flag.get_long().map(variable_of) else { return flag };
    let flag = match flag.get_action() {
        // People set a switch's variable to 1 or yes as often as to true.
        ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()),
        ArgAction::Set | ArgAction::Append => flag,
        _ => return flag,
    };
    if flag.get_env().is_some() { flag } else { flag.env(variable) }
}

/// The XDG specification says to ignore a path that is empty or relative.
fn absolute_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// `/dev/shm/archip-UID`; on a system without `/dev/shm`, the same name in `$XDG_RUNTIME_DIR` or
/// the temporary directory. [`xseg::Segment::open`] creates it, and refuses one that is not private.
pub fn default_run_dir() -> PathBuf {
    let memory = Some(Path::new("/dev/shm")).filter(|path| path.is_dir()).map(Path::to_owned);
    let parent = memory.or_else(|| absolute_variable("XDG_RUNTIME_DIR"));
    let user = rustix::process::geteuid().as_raw();
    parent.unwrap_or_else(env::temp_dir).join(format!("archip-{user}"))
}

/// `$XDG_DATA_HOME/archip`, or `~/.local/share/archip`. It fails if the user has no home.
pub fn default_store_dir() -> anyhow::Result<PathBuf> {
    let home = || env::home_dir().filter(|home| home.is_absolute());
    let data = absolute_variable("XDG_DATA_HOME").or_else(|| Some(home()?.join(".local/share")));
    let data = data.ok_or_else(|| crate::usage("there is no home directory; give --store DIR"))?;
    Ok(data.join("archip"))
}

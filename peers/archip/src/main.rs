//! The `archip` program.

#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    runtime::main(archip::Cli::run)
}

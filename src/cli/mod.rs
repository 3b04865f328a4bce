//! The commands.

mod backup;
mod control;
mod demo;
mod dev;
mod estimate;
mod fsck;
mod health;
mod local;
mod measure;
mod mounts;
mod pod;
mod pods;
mod restore;
mod scale;
mod spec_file;
mod status;
mod target;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand, ValueEnum};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

/// A replicated S3 store that shrinks and grows safely, in a time known beforehand.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Fill a store on this machine, then shrink and grow it under live traffic
    Demo,
    Dev(dev::Args),
    Scale(scale::Args),
    Status(status::Args),
    Fsck(fsck::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    /// Print a spec with its defaults, or what is wrong with it
    #[command(after_help = "Example:\n  elasticstore validate -f examples/nvme.yaml")]
    Validate {
        /// A YAML or JSON file with an ElasticStore; - for standard input
        #[arg(short, long, value_name = "SPEC")]
        file: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    Estimate(estimate::Args),
    /// Print the CustomResourceDefinition
    Crd,
    #[command(hide = true)]
    Operator(pod::OperatorArgs),
    #[command(hide = true)]
    Agent(pod::AgentArgs),
    #[command(hide = true, subcommand)]
    Measure(measure::What),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, clap::Args)]
struct Output {
    /// How to print the result
    #[arg(short, long, value_enum, default_value = "text")]
    output: Format,
}

impl Output {
    fn print<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> anyhow::Result<String>) -> anyhow::Result<()> {
        say(if self.output == Format::Json { serde_json::to_string_pretty(value)? } else { text(value)? }.trim_end());
        Ok(())
    }
}

/// A reader that has gone, as in `| head`, is no reason to stop a store or to panic.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// Fires on SIGINT or SIGTERM.
fn on_signal() -> std::io::Result<CancellationToken> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let token = CancellationToken::new();
    let guard = token.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        drop(guard);
    });
    Ok(token)
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let level = match command {
        Command::Operator(_) | Command::Agent(_) => "warn,s3s=off,elasticstore=info",
        Command::Dev(_) => "off,elasticstore=warn",
        _ => "off",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| level.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
    raise_file_limit();

    let result =
        tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(Into::into).and_then(|runtime| {
            let result = runtime.block_on(run(command));
            runtime.shutdown_background();
            result
        });
    result.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// Agents keep connections to each other, and the usual soft limit is 1,024.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum.or(Some(10_240)), ..limit });
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo => demo::run().await,
        Command::Dev(args) => dev::run(args).await,
        Command::Scale(args) => scale::run(args).await,
        Command::Status(args) => status::run(args).await,
        Command::Fsck(args) => fsck::run(args).await,
        Command::Backup(args) => backup::run(args).await,
        Command::Restore(args) => restore::run(args).await,
        Command::Validate { file, output } => output.print(&spec_file::read(&file)?, spec_file::yaml),
        Command::Estimate(args) => estimate::run(&args),
        Command::Crd => Output { output: Format::Text }.print(&crate::operator::definition(), spec_file::yaml),
        Command::Operator(args) => pod::operator(args).await,
        Command::Measure(what) => measure::run(what).await,
        Command::Agent(args) => pod::agent(args).await,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_flags_are_consistent() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}

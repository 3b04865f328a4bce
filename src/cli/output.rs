//! What commands print, and how they end.

use std::io::Write;
use std::process::ExitCode;

use clap::ValueEnum;
use serde::Serialize;

use crate::client::{TimedOut, Unreachable};

pub const EXIT_CODES: &str = "Exit codes:
  0  done
  1  the answer is no: refused, invalid or damaged
  2  the command line is wrong
  3  the store cannot be reached
  4  --timeout ran out; the rescale goes on";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Output {
    Text,
    Json,
}

impl Output {
    pub fn print<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> anyhow::Result<String>) -> anyhow::Result<()> {
        say(if self == Self::Json { serde_json::to_string_pretty(value)? } else { text(value)? }.trim_end());
        Ok(())
    }

    /// One of a series of results, each on a line of its own as JSON.
    pub fn stream(self, value: &impl Serialize, text: impl std::fmt::Display) {
        match self {
            Self::Json => say(serde_json::to_string(value).unwrap_or_default()),
            Self::Text => say(text),
        }
    }

    /// Tells a person how it is going, out of the way of any JSON.
    pub fn note(self, line: impl std::fmt::Display) {
        match self {
            Self::Json => drop(writeln!(std::io::stderr(), "{line}")),
            Self::Text => say(line),
        }
    }
}

/// A reader that has gone, as in `| head`, is no reason to stop a store or to panic.
pub fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub fn exit(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "error: {error:#}");
    ExitCode::from(if error.is::<Unreachable>() {
        3
    } else if error.is::<TimedOut>() {
        4
    } else {
        1
    })
}

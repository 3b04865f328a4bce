//! Reads a workload as the bytes that clients move in each minute.

mod bytes;
mod jobs;
mod series;
mod table;
#[cfg(test)]
mod tests;
mod times;

use std::path::Path;

use anyhow::Context;

use crate::cli::text_file;
use crate::model::Size;

pub const MINUTE: f64 = 60.0;
const MAX_MINUTES: f64 = 31.0 * 24.0 * 60.0;

/// Bytes a second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Demand {
    /// Read and written.
    pub total: f64,
    pub written: f64,
}

pub struct Trace {
    pub minutes: Vec<Demand>,
    /// Where it may have been meant otherwise than it was read.
    pub doubt: Option<String>,
}

pub fn read(path: &Path) -> anyhow::Result<Trace> {
    text_file::read(path, Size(256 << 20)).and_then(|text| parse(&text)).with_context(|| path.display().to_string())
}

fn parse(text: &str) -> anyhow::Result<Trace> {
    match table::find(text)? {
        Some(columns) => series::parse(&columns),
        None => Ok(Trace { minutes: jobs::parse(text)?, doubt: None }),
    }
}

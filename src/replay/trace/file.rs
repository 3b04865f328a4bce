//! Reads a file in either format.

use std::path::Path;

use anyhow::Context;

use super::minutes::Trace;
use super::{jobs, series, table};
use crate::client::text_file;
use crate::model::Size;

pub fn read(path: &Path) -> anyhow::Result<Trace> {
    text_file::read(path, Size(256 << 20)).and_then(|text| parse(&text)).with_context(|| path.display().to_string())
}

pub(super) fn parse(text: &str) -> anyhow::Result<Trace> {
    match table::find(text)? {
        Some(columns) => series::parse(&columns),
        None => Ok(Trace { minutes: jobs::parse(text)?, doubt: None }),
    }
}

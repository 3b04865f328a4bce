//! The errors that have exit codes of their own.

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(pub String);

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TimedOut(pub String);

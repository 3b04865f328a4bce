//! How a call to an agent, or its work on a volume, fails. It travels in replies.

use std::io;

use serde::{Deserialize, Serialize};

/// How every release begins its answer to a request that it does not know.
pub const UNKNOWN_REQUEST: &str = "this release does not know the request";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "camelCase")]
pub enum Fault {
    #[error("no answer: {0}")]
    Unreachable(String),
    #[error("the copy is missing")]
    Missing,
    #[error("the copy is damaged: {0}")]
    Damaged(String),
    #[error("the volume is full")]
    Full,
    #[error("the source failed: {0}")]
    Source(Box<Fault>),
    #[error("{0}")]
    Failed(String),
}

impl Fault {
    /// Whether the agent is of a release from before the request.
    pub fn is_unknown_request(&self) -> bool {
        matches!(self, Self::Failed(text) if text.starts_with(UNKNOWN_REQUEST))
    }

    /// Whether the agent answered that its copy is no good.
    pub fn is_bad_copy(&self) -> bool {
        matches!(self, Self::Missing | Self::Damaged(_))
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            io::ErrorKind::UnexpectedEof => Self::Damaged("the file is too short".into()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<super::kv::Error> for Fault {
    fn from(error: super::kv::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<super::catalog::Error> for Fault {
    fn from(error: super::catalog::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

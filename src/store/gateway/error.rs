//! How storing or reading a body fails.

use crate::store::catalog;
use crate::store::net::Exhausted;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the store is full; delete objects or add pods")]
    Full,
    #[error("a write needs {needed} pods, but only {usable} can take one")]
    TooFewPods { usable: usize, needed: usize },
    #[error("the store cannot do this now: {0}")]
    Unavailable(String),
    #[error(transparent)]
    NoMemory(#[from] Exhausted),
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

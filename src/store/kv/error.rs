//! How a call to the key-value store fails.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A write may have been applied all the same.
    #[error("the catalog does not answer: {0}")]
    Unavailable(String),
    #[error("the catalog refused a request: {0}")]
    Rejected(String),
    /// The revision that was asked for is no longer kept.
    #[error("the catalog has compacted the revision that was being read")]
    Compacted,
    #[error("the catalog is full; delete objects to make room")]
    Full,
    /// Nothing was applied.
    #[error("the catalog is moving from etcd to PostgreSQL")]
    Fenced,
}

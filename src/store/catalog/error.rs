//! How a change to the catalog fails.

use super::limits::MAX_EXTENTS;
use crate::store::kv;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the catalog does not answer: {0}")]
    Unavailable(String),
    #[error("the catalog was cut off during a change, which may or may not have been made")]
    Indeterminate,
    #[error("the catalog refused a request: {0}")]
    Rejected(String),
    #[error("the catalog is full; delete objects to make room")]
    Full,
    #[error("the catalog record {key:?} cannot be read: {cause}")]
    Unreadable { key: String, cause: String },
    #[error("too many clients are changing the same thing at once; try again")]
    Contended,
    #[error("another operator has taken over this store")]
    NotLeader,
    #[error("the bucket does not exist")]
    NoSuchBucket,
    #[error("the bucket is not empty")]
    BucketNotEmpty,
    #[error("the key does not exist")]
    NoSuchKey,
    #[error("the upload does not exist; it may have been completed or aborted")]
    NoSuchUpload,
    #[error("the object is not as the request's condition expects")]
    PreconditionFailed,
    #[error("the object would have more than {MAX_EXTENTS} pieces; store it as several objects")]
    TooManyExtents,
    #[error(
        "the bucket holds {used} bytes with its unfinished uploads, and {growth} more would pass its quota of {quota}; \
         delete objects, abort uploads, or have the quota raised"
    )]
    OverQuota { quota: u64, used: u64, growth: u64 },
    #[error("the write was given up because its pod lost touch with the catalog; send it again")]
    Abandoned,
}

impl From<kv::Error> for Error {
    fn from(error: kv::Error) -> Self {
        match error {
            kv::Error::Unavailable(cause) => Self::Unavailable(cause),
            kv::Error::Rejected(cause) => Self::Rejected(cause),
            kv::Error::Compacted | kv::Error::Fenced => Self::Unavailable(error.to_string()),
            kv::Error::Full => Self::Full,
        }
    }
}

//! Why a store could not be reconciled just now. The reconciler tries again whatever the cause.

use super::platform::NeedsPerson;
use crate::rescale;
use crate::store::catalog;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the catalog is empty but the store has volumes; run `elasticstore restore`, or delete the store and its \
         volumes to give the data up"
    )]
    CatalogLost,
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
    #[error(transparent)]
    Migration(rescale::Error),
    #[error("{0:#}")]
    Platform(anyhow::Error),
}

impl Error {
    pub fn needs_person(&self) -> bool {
        match self {
            Self::CatalogLost => true,
            Self::Platform(error) => error.is::<NeedsPerson>(),
            Self::Catalog(_) | Self::Migration(_) => false,
        }
    }

    /// If clients cannot write either, the reason that the condition `WritesRefused` gives.
    pub fn outage(&self) -> Option<&'static str> {
        match self {
            Self::CatalogLost | Self::Catalog(catalog::Error::Unavailable(_)) => Some("CatalogUnavailable"),
            Self::Catalog(catalog::Error::Full) => Some("CatalogFull"),
            Self::Catalog(_) | Self::Migration(_) | Self::Platform(_) => None,
        }
    }
}

impl From<rescale::Error> for Error {
    fn from(error: rescale::Error) -> Self {
        match error {
            rescale::Error::Catalog(error) => Self::Catalog(error),
            other => Self::Migration(other),
        }
    }
}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        error.downcast().map_or_else(Self::Platform, Self::Catalog)
    }
}

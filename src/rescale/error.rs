//! How a migration fails.

use crate::store::catalog;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A fault of ours. Nothing is lost, since no copy is dropped before its successor is committed.
    #[error("{0} has crashed and is tried again; please report this with the operator's log")]
    Crashed(&'static str),
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

/// Runs the planner, which may take seconds, on a thread of its own.
pub async fn plan_off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    crate::host::off_thread(work).await.map_err(|_| Error::Crashed("the planner"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_of_the_planner_is_not_blamed_on_the_catalog() {
        let error = plan_off_thread(|| panic!("injected")).await.unwrap_err();
        assert!(error.to_string().starts_with("the planner has crashed"), "{error}");
    }
}

//! The leader's migration: none, one that runs, or what the last one left.

use tokio::time::Instant;

use crate::rescale::{Emptied, Migration, MigrationRequest, Progress, StoreHandle};

#[derive(Default)]
pub enum Work {
    #[default]
    Idle,
    Migrating {
        migration: Box<Migration>,
        started: Instant,
    },
    /// The migration has ended or was stopped, and these pods have yet to pass the gate.
    Emptied(Emptied),
}

impl Work {
    pub fn start(store: StoreHandle, request: MigrationRequest) -> Self {
        Self::Migrating { migration: Box::new(Migration::start(store, request)), started: Instant::now() }
    }

    pub fn migration(&self) -> Option<&Migration> {
        match self {
            Self::Migrating { migration, .. } => Some(migration),
            Self::Idle | Self::Emptied(_) => None,
        }
    }

    pub fn emptied(&self) -> Option<Emptied> {
        match self {
            Self::Idle => None,
            Self::Migrating { migration, .. } => migration.emptied(),
            Self::Emptied(emptied) => Some(*emptied),
        }
    }

    /// Stops the migration, if one runs, and returns how far it came.
    pub fn stop(&mut self) -> Option<Progress> {
        let progress = self.migration()?.progress();
        *self = progress.emptied.map_or(Self::Idle, Self::Emptied);
        Some(progress)
    }

    /// What the last migration found no longer holds. The next one looks again.
    pub fn forget_emptied(&mut self) {
        if let Self::Emptied(_) = self {
            *self = Self::Idle;
        }
    }

    pub async fn changed(&mut self) {
        match self {
            Self::Migrating { migration, .. } => migration.changed().await,
            Self::Idle | Self::Emptied(_) => std::future::pending().await,
        }
    }
}

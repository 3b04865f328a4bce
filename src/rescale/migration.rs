//! One step of a rescale or a repair, running in the background.
//!
//! It keeps no state of its own. Whoever starts it anew finds the rest of the work in the catalog.

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::error::{Error, Result, plan_off_thread};
use super::handle::StoreHandle;
use super::progress::{Emptied, Ended, Progress};
use super::request::{Goal, MigrationRequest};
use super::runner::Runner;
use super::survey;
use crate::plan::{DoesNotFit, FillGoal, Plan, Release};
use crate::store::catalog::{self, Roster};

/// Stops when it is dropped.
pub struct Migration {
    pub request: MigrationRequest,
    progress: watch::Receiver<Progress>,
    _task: AbortOnDropHandle<()>,
}

impl Migration {
    pub fn start(store: StoreHandle, request: MigrationRequest) -> Self {
        let (sender, progress) = watch::channel(Progress::default());
        let MigrationRequest { from, goal: Goal { pods: to, vacate, .. }, .. } = request;
        let span = tracing::info_span!("rescale", from, to, vacate);
        let task = Runner::new(store, request.clone(), sender).run();
        Self {
            request,
            progress,
            _task: AbortOnDropHandle::new(tokio::spawn(tracing::Instrument::instrument(task, span))),
        }
    }

    pub fn progress(&self) -> Progress {
        let gone = self.progress.has_changed().is_err();
        let mut progress = self.progress.borrow().clone();
        if gone {
            progress.ended.get_or_insert(Ended::Failed(Error::Crashed("the migration")));
        }
        progress
    }

    pub fn emptied(&self) -> Option<Emptied> {
        self.progress.borrow().emptied
    }

    /// Returns when there is something to act on, not for mere bytes moved.
    pub async fn changed(&mut self) {
        let _ = self.progress.changed().await;
    }
}

/// Whether the data would fit on the pods that stay. It changes nothing.
pub async fn check_fit(
    store: &StoreHandle,
    roster: &Roster,
    request: &MigrationRequest,
) -> Result<Result<(), DoesNotFit>> {
    let inventory = survey::take_inventory(store, roster, request, false).await?;
    let request = request.clone();
    plan_off_thread(move || match request.gear() {
        Some(_) => request.choose(&inventory, FillGoal::AsItIs).map(drop),
        None => Plan::drain(&inventory.snapshot, Release::Together).map(drop),
    })
    .await
}

/// The size at which a geared store serves all its blocks without the `failed` pods.
pub async fn cover(
    store: &StoreHandle,
    roster: &Roster,
    request: &MigrationRequest,
    failed: &[u32],
) -> catalog::Result<u32> {
    let map = store.blocks.current().await?;
    let (idle, no_loads) = Default::default();
    let inventory = survey::read_inventory(&store.catalog, &map, roster, request, idle, &no_loads, false).await?;
    Ok(request.layout.as_ref().map_or(0, |layout| layout.cover(&inventory.snapshot, failed)))
}

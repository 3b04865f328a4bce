//! The gate's check, running beside the loop. Meanwhile the status stays current, and a new spec is still heard.

use std::time::Duration;

use futures::FutureExt;
use futures::future::{MaybeDone, maybe_done};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::reconcile::platform::Observed;
use crate::rescale::{KeptReading, Proof, Removal, RemovalBlocked, Slot, StoreHandle, examine};

/// A proof that could not be acted on within this time is made anew.
const GOOD_FOR: Duration = Duration::from_secs(10);

pub type Finding = Result<Proof, RemovalBlocked>;

/// Stops when it is dropped.
pub struct Examination {
    pub removal: Removal,
    /// The platform as it was at the start.
    pub observed: Observed,
    /// It gives the time at which it ended too.
    task: MaybeDone<AbortOnDropHandle<(Finding, Instant)>>,
}

impl Examination {
    pub fn start(store: StoreHandle, removal: Removal, observed: &Observed, kept: KeptReading) -> Self {
        let seen = observed.clone();
        let task = tokio::spawn(async move {
            let start = Instant::now();
            let finding = examine(&store, removal, |ordinal| slot(&seen, ordinal), &kept).await;
            tracing::debug!(?removal, took = ?start.elapsed(), is_open = finding.is_ok(), "asked the gate");
            (finding, Instant::now())
        });
        Self { removal, observed: observed.clone(), task: maybe_done(AbortOnDropHandle::new(task)) }
    }

    /// Whether its finding is of use to a step that `wants` a removal, on the platform as it is `now`.
    pub fn serves(&self, wants: Removal, now: &Observed) -> bool {
        let is_wanted = match (self.removal, wants) {
            // More pods have become empty meanwhile. They are next.
            (Removal::Release { first }, Removal::Release { first: lower }) => lower <= first,
            (ours, _) => ours == wants,
        };
        let mut ordinals = self.removal.ordinals().take_while(|&ordinal| ordinal < now.size);
        let has_same_pods = now.size == self.observed.size
            && ordinals.all(|ordinal| slot(now, ordinal) == slot(&self.observed, ordinal));
        is_wanted && has_same_pods
    }

    /// Whether it has a proof that is too old to act on.
    pub fn is_stale(&self) -> bool {
        matches!(&self.task, MaybeDone::Done(Ok((Ok(_), ended))) if ended.elapsed() > GOOD_FOR)
    }

    /// Returns when it ends. If it has ended already, it never returns.
    pub async fn ends(&mut self) {
        match self.task {
            MaybeDone::Future(_) => (&mut self.task).await,
            _ => std::future::pending().await,
        }
    }

    /// `None` while it runs. It gives its finding only once.
    pub fn take_finding(&mut self) -> Option<Finding> {
        let ended = std::pin::Pin::new(&mut self.task).take_output()?;
        Some(ended.map_or(Err(RemovalBlocked::Crashed), |(finding, _)| finding))
    }

    /// Notices if it has ended, without waiting.
    pub fn poll(&mut self) {
        self.ends().now_or_never();
    }
}

fn slot(observed: &Observed, ordinal: u32) -> Slot {
    Slot {
        pod: observed.pods.get(&ordinal).map(|pod| pod.uid.clone()),
        claim: observed.claims.get(&ordinal).map(|claim| claim.uid.clone()),
    }
}

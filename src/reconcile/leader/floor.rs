//! Keeps the floor below which an autoscaler's shrink does not go.

use std::time::Duration;

use tokio::time::Instant;

use crate::api::{Event, EventReason};
use crate::reconcile::decide::{FitCheck, ScaleDownFloor, asked_size, floor_needed};
use crate::reconcile::platform::Observed;
use crate::rescale::StoreHandle;
use crate::store::catalog::Result;
use crate::store::repair::{Usage, usage_by};

/// Reading the usage rests this many times as long as it works, and at least so long.
const REST: u32 = 20;
const LEAST_REST: Duration = Duration::from_secs(10);
const AFTER_REFUSAL: Duration = Duration::from_secs(300);

/// `None` unless the shrink needs a floor. `usage` is awaited only if that depends on it.
pub async fn read_floor(
    observed: &Observed,
    usage: impl Future<Output = Result<Usage>>,
) -> Result<Option<ScaleDownFloor>> {
    if !floor_needed(observed) {
        return Ok(None);
    }
    // Parked volumes keep their data, so only a refusal limits how far a geared store goes.
    let usage = if observed.wanted.layout.is_some() { Usage::default() } else { usage.await? };
    Ok(Some(ScaleDownFloor::new(asked_size(observed), observed.size, &usage)))
}

/// The floor, and until when it holds.
#[derive(Default)]
pub struct FloorCache(Option<(ScaleDownFloor, Instant)>);

impl FloorCache {
    pub fn get(&self) -> Option<&ScaleDownFloor> {
        self.0.as_ref().map(|(floor, _)| floor)
    }

    /// `goal` is the size of the rescale under way, and `fit` the verdict on it. Returns an event if a new limit holds.
    pub async fn refresh(
        &mut self,
        store: &StoreHandle,
        observed: &Observed,
        goal: Option<u32>,
        fit: &FitCheck,
    ) -> Result<Option<Event>> {
        let announced = self.get().filter(|old| old.limit().is_some()).map(|old| old.floor);
        // The floor stands while a rescale runs, or writes and deletes would keep changing its goal.
        let still_holds = self.0.as_ref().is_some_and(|(old, until)| {
            floor_needed(observed) && old.asked == asked_size(observed) && (goal.is_some() || Instant::now() < *until)
        });
        if !still_holds {
            let start = Instant::now();
            let usage = async { usage_by(&store.catalog, &store.blocks.current().await?).await };
            let floor = read_floor(observed, usage).await?;
            self.0 = floor.map(|floor| (floor, Instant::now() + (start.elapsed() * REST).max(LEAST_REST)));
        }
        let Some((floor, until)) = &mut self.0 else { return Ok(None) };
        if let FitCheck::Refused { why, .. } = fit
            && goal == Some(floor.floor)
            && floor.floor < observed.size
        {
            floor.raise(why.to_string());
            *until = Instant::now() + AFTER_REFUSAL;
        }
        let limit = floor.limit().filter(|_| announced != Some(floor.floor));
        Ok(limit.map(|text| Event::warning(EventReason::ShrinkLimited, text)))
    }
}

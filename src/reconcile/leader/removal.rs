//! The steps that ask the gate, and act on its verdict.

use std::time::Duration;

use futures::future::ok;

use super::examination::Examination;
use super::state::LeaderState;
use crate::api::{Event, EventReason};
use crate::host::now_millis;
use crate::model::counted;
use crate::reconcile::decide::{PodAction, may_still_release_early};
use crate::reconcile::error::Result;
use crate::reconcile::platform::{Observed, Platform};
use crate::rescale::{Emptied, HowEmptied, Proof, Removal, RemovalBlocked};
use crate::store::catalog::Roster;

/// The loop waits so long for a new check, which is enough in all but a large store.
const BRIEF_CHECK: Duration = Duration::from_millis(500);

/// The gate's proof, with the check that made it. `None` if the gate is shut, or its check goes on beside the loop.
async fn ask_gate(
    leader: &mut LeaderState,
    removal: Removal,
    observed: &Observed,
) -> Result<Option<(Proof, Examination)>> {
    leader.examination.iter_mut().for_each(Examination::poll);
    let mut check = match leader.examination.take().filter(|check| check.serves(removal, observed)) {
        Some(check) if !check.is_stale() => check,
        stale => {
            let mut check = Examination::start(leader.store.clone(), removal, observed, leader.rescale.reading.clone());
            // A loop that was too slow for the last proof would be for the next one too, unless it waits for that.
            let patience = if stale.is_some() { Duration::MAX } else { BRIEF_CHECK };
            let _ = tokio::time::timeout(patience, check.ends()).await;
            check
        }
    };
    match check.take_finding() {
        Some(Ok(proof)) => Ok(Some((proof, check))),
        Some(Err(blocked)) => handle_gate_result(leader, Err(blocked)),
        None => {
            leader.examination = Some(check);
            Ok(None)
        }
    }
}

pub async fn park(
    leader: &mut LeaderState,
    pods: u32,
    platform: &mut impl Platform,
    observed: &Observed,
) -> Result<()> {
    let Some((proof, _)) = ask_gate(leader, Removal::Park { first: pods }, observed).await? else { return Ok(()) };
    let verdict = proof.record(&leader.store, ok(())).await;
    if let Some(permit) = handle_gate_result(leader, verdict)?.flatten()
        && platform.shrink(permit).await?
    {
        let which = those_from(pods, observed);
        let copies = proved_copies(leader);
        let text =
            format!("{which} parked: every block has {copies} copies of full length, at least one of them online");
        leader.events.push(Event::normal(EventReason::PodsParked, text));
    }
    Ok(())
}

/// It may release fewer pods than those from `first` up, if their check had begun before the others were empty.
pub async fn release(
    leader: &mut LeaderState,
    first: u32,
    platform: &mut impl Platform,
    observed: &Observed,
    roster: &Roster,
) -> Result<()> {
    // The spec may have changed since the plan was made, so both must allow an early release.
    let keep = match (leader.work.emptied(), observed.wanted.options.keep) {
        (Some(Emptied { how: HowEmptied::UpToCopies(planned), .. }), Some(allowed)) => Some(planned.max(allowed)),
        _ => None,
    };
    let removal = keep.map_or(Removal::Release { first }, |keep| Removal::ReleaseEarly { first, keep });
    let Some((found, check)) = ask_gate(leader, removal, observed).await? else { return Ok(()) };
    let verdict = match keep {
        Some(keep) => found.record(&leader.store, look_again(platform, &check.observed, first, keep)).await,
        None => found.record(&leader.store, ok(())).await,
    };
    let Some(permit) = handle_gate_result(leader, verdict)?.flatten() else { return Ok(()) };
    let pods = permit.pods();
    if let Some(keep) = keep {
        let copies = proved_copies(leader);
        let text = format!(
            "pods from {pods} up go with {keep} of {copies} copies of each block found on the others; the rest are \
             being made"
        );
        leader.events.push(Event::warning(EventReason::RedundancyReduced, text));
    }
    if platform.shrink(permit).await? {
        let is_early = keep.is_some() || roster.short.is_some();
        let grounds = if is_early { " early".into() } else { format!(": {}", proof(leader)) };
        let text = format!("{} released{grounds}", those_from(pods, observed));
        leader.events.push(Event::normal(EventReason::PodsReleased, text));
        record_early_release(leader).await?;
    }
    Ok(())
}

async fn look_again(
    platform: &mut impl Platform,
    before: &Observed,
    pods: u32,
    keep: u16,
) -> Result<(), RemovalBlocked> {
    let now = platform.observe().await.map_err(|error| RemovalBlocked::Unobserved(format!("{error:#}")))?;
    if may_still_release_early(before, now, pods, keep) { Ok(()) } else { Err(RemovalBlocked::NoLongerEarly) }
}

/// Records the time of a release that was planned to be early.
async fn record_early_release(leader: &mut LeaderState) -> Result<()> {
    let mut current = leader.journal.current.clone().unwrap_or_default();
    let Some(early) = current.report.as_mut().and_then(|report| report.early_release.as_mut()) else {
        return Ok(());
    };
    early.actual_seconds = current.started.map(|started| (now_millis() - started) as f64 / 1000.0);
    Ok(leader.journal.update(&leader.store, |journal| journal.current = Some(current)).await?)
}

pub async fn vacate(leader: &mut LeaderState, action: PodAction, observed: &Observed) -> Result<()> {
    let PodAction { ordinal, cause, .. } = action;
    let Some((found, _)) = ask_gate(leader, Removal::Replace { ordinal }, observed).await? else { return Ok(()) };
    let verdict = found.record(&leader.store, ok(())).await;
    if handle_gate_result(leader, verdict)?.is_some() {
        leader.work.forget_emptied();
        let text = format!("pod {ordinal} is replaced, since {cause}: {}", proof(leader));
        leader.events.push(Event::normal(EventReason::PodReplaced, text));
    }
    Ok(())
}

/// `None` if the gate is shut.
fn handle_gate_result<T>(leader: &mut LeaderState, verdict: Result<T, RemovalBlocked>) -> Result<Option<T>> {
    match verdict {
        Ok(permit) => {
            leader.gate_shut = None;
            Ok(Some(permit))
        }
        Err(RemovalBlocked::Catalog(error)) => Err(error.into()),
        Err(blocked) => {
            leader.record_shut_gate(blocked.to_string());
            Ok(None)
        }
    }
}

fn those_from(first: u32, observed: &Observed) -> String {
    match observed.size - 1 {
        last if last == first => format!("pod {first}"),
        last => format!("pods {first} to {last}"),
    }
}

/// The gate checks that each copy is there and whole in length. Only the scrub and `fsck` read them all.
fn proof(leader: &LeaderState) -> String {
    format!("every block has {} of full length on the other pods", counted(proved_copies(leader), "copy"))
}

/// The gate goes by the catalog. The spec may already ask for more copies than there are pods for.
fn proved_copies(leader: &LeaderState) -> u32 {
    leader.store.peers.membership.now().settings.as_ref().map_or(0, |settings| settings.copies)
}

//! For tests: each way through the gate in one call, with a reading of its own.

use futures::future::ok;

use super::blocked::RemovalBlocked;
use super::permit::{Removal, RemovalPermit, Slot, examine};
use super::reading::KeptReading;
use crate::rescale::handle::StoreHandle;

type Verdict<T = RemovalPermit> = Result<T, RemovalBlocked>;

async fn pass(
    store: &StoreHandle,
    removal: Removal,
    slot: impl Fn(u32) -> Slot,
    last_check: impl Future<Output = Verdict<()>>,
) -> Verdict<Option<RemovalPermit>> {
    examine(store, removal, slot, &KeptReading::default()).await?.record(store, last_check).await
}

pub async fn release(store: &StoreHandle, first: u32, slot: impl Fn(u32) -> Slot) -> Verdict {
    pass(store, Removal::Release { first }, slot, ok(())).await.map(Option::unwrap)
}

pub async fn release_early(
    store: &StoreHandle,
    first: u32,
    keep: u16,
    slot: impl Fn(u32) -> Slot,
    is_still_allowed: impl Future<Output = Verdict<()>>,
) -> Verdict {
    pass(store, Removal::ReleaseEarly { first, keep }, slot, is_still_allowed).await.map(Option::unwrap)
}

pub async fn park(store: &StoreHandle, first: u32, slot: impl Fn(u32) -> Slot) -> Verdict {
    pass(store, Removal::Park { first }, slot, ok(())).await.map(Option::unwrap)
}

pub async fn vacate(store: &StoreHandle, ordinal: u32, slot: impl Fn(u32) -> Slot) -> Verdict<()> {
    pass(store, Removal::Replace { ordinal }, slot, ok(())).await.map(|permit| assert!(permit.is_none()))
}

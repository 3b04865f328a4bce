//! The gate, for the record that stands in for a pod that never joined.

use super::permit::Slot;
use super::testing::release;
use crate::host::Id;
use crate::rescale::handle::StoreHandle;
use crate::store::agent::testing::Rig;
use crate::store::catalog::{Versioned, VolumeRecord, VolumeState};

/// Releases the stand-in for pod `1` while the platform has this pod at its ordinal, and returns its state.
async fn release_stand_in(rig: &Rig, pod: &str) -> VolumeState {
    rig.fence(1).await;
    let value = VolumeRecord::stand_in(1, "1".into(), None);
    assert!(rig.catalog.update_volumes(&[(Id(1), Versioned { value, revision: 0 })]).await.unwrap());
    let store = StoreHandle::lead(&rig.catalog, rig.intercept(|_| None)).await.unwrap();
    release(&store, 1, |_| Slot { pod: Some(pod.into()), claim: Some("claim".into()) }).await.unwrap();
    rig.catalog.roster().await.unwrap().volumes[&Id(1)].state.clone()
}

#[tokio::test]
async fn a_pod_whose_stand_in_was_released_cannot_join_any_more() {
    let mut rig = Rig::new(1, 1).await;
    assert_eq!(
        release_stand_in(&rig, "1").await,
        VolumeState::Retired { claim: Some("claim".into()), in_place: false }
    );
    assert!(rig.start(1).await.unwrap_err().to_string().contains("this pod has been released"));
}

#[tokio::test]
async fn a_stand_in_is_not_given_the_claim_of_a_later_pod() {
    let rig = Rig::new(1, 1).await;
    assert_eq!(release_stand_in(&rig, "later").await, VolumeState::Retired { claim: None, in_place: false });
}

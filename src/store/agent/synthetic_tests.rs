//! Made-up objects, on real agents.

use bytes::Bytes;

use super::synthetic::{MAX_KEYS, MAX_LEN};
use super::testing::{self, LARGE, Rig};
use crate::store::rpc::{Call, Request, SyntheticAction, SyntheticJob};

async fn ask(rig: &Rig, action: SyntheticAction, keys: impl IntoIterator<Item = u32>, len: u32) -> Result<(), String> {
    let request = Request::Synthetic(SyntheticJob { action, keys: keys.into_iter().collect(), len });
    let answer = rig.agents[&0].answer(Call { volume: None, request }, Bytes::new()).await;
    answer.map(drop).map_err(|fault| fault.to_string())
}

#[tokio::test]
async fn every_pod_writes_its_share_and_all_reads_back() {
    let rig = Rig::new(3, 2).await;
    let len = LARGE as u32;
    rig.catalog.delete_bucket(testing::BUCKET).await.unwrap();
    ask(&rig, SyntheticAction::Write, 0..6, len).await.unwrap();
    let served: Vec<_> = rig.peers.reports().await.values().map(|report| report.served).collect();
    assert_eq!(served, [2 * u64::from(len); 3]);
    let findings = rig.fsck().await;
    assert_eq!((findings.objects, findings.good_copies), (6, 12));

    ask(&rig, SyntheticAction::Read, [5, 0, 0, 3], 1001).await.unwrap();
    assert!(ask(&rig, SyntheticAction::Read, [1], len + 1).await.unwrap_err().contains("not as it was written"));
    assert!(ask(&rig, SyntheticAction::Read, [6], len).await.is_err());
}

#[tokio::test]
async fn a_store_in_use_and_a_job_over_the_limits_are_refused() {
    let rig = Rig::new(1, 1).await;
    assert!(ask(&rig, SyntheticAction::Write, [0], 1).await.unwrap_err().contains("not one for made-up data"));
    assert_eq!(rig.catalog.buckets().await.unwrap().len(), 1);
    for (keys, len) in [(1, 0), (1, MAX_LEN + 1), (MAX_KEYS as u32 + 1, 1)] {
        assert!(ask(&rig, SyntheticAction::Write, 0..keys, len).await.unwrap_err().contains("at most"));
    }
}

//! A check of the whole store keeps its place.

use parking_lot::Mutex;

use super::testing::Rig;
use crate::host::Id;
use crate::store::repair::fsck::{Checker, FollowFsck, check_store_showing};

#[tokio::test]
async fn a_check_that_is_cut_short_goes_on_with_what_it_has_found_but_only_if_asked() {
    let rig = Rig::new(1, 1).await;
    rig.fill(3).await;
    let (block, _) = rig.locate("1").await;
    let first = FollowFsck { run: Some(Id(1)), ..FollowFsck::default() };
    let progress = Mutex::default();
    let check = async |request| check_store_showing(&rig.catalog, &rig.peers, request, &progress).await.unwrap();
    // After the blocks, before the objects, and after those.
    for pages in 1..=3 {
        rig.damage(0, block);
        let mut checker = Checker::begin(&rig.catalog, &rig.peers, first, &progress).await.unwrap();
        for _ in 0..pages {
            assert!(checker.check_page().await.unwrap());
        }
        checker.keep_place().await;
        // That undoes the damage, so only a check that does not read the block again reports it.
        rig.damage(0, block);
        let other = FollowFsck { run: Some(Id(2)), ..first };
        assert!(check(other).await.is_healthy());
        assert!(check(FollowFsck { repair: true, resume: true, ..other }).await.is_healthy());

        let again = if pages == 1 { first } else { FollowFsck { resume: true, ..other } };
        let findings = check(again).await;
        assert_eq!((findings.blocks, findings.objects, findings.unreadable_objects), (3, 3, 1));
        assert!(findings.unreadable_keys == ["bucket/1"] && findings.resumed_from.is_some());
        assert!(check(again).await.is_healthy(), "nothing is left to resume");
    }
}

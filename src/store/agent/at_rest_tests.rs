//! A store at rest reads as much with many objects as with few.

use std::collections::BTreeMap;
use std::time::Duration;

use super::testing::{BUCKET, Rig, content};
use crate::store::catalog::{Expiry, NEWEST_FORMAT, Rule};
use crate::store::gateway::{Compactor, Room, SEARCH_SLICE};
use crate::store::kv::memory::Memory;
use crate::store::kv::observed::Observed;
use crate::store::kv::{Batch, Kv, Operation};
use crate::store::repair::read_overview;

const PLENTY: Room = Room { for_repacking: 1 << 40, margin: 0, can_be_won: true };
const SMALL: usize = 200 << 10;

/// What an agent's workers read in five minutes, with what the operator, the teams' worker and `status` ask for.
async fn reads_at_rest(objects: usize) -> BTreeMap<String, usize> {
    let kv = Observed::around(Memory::start());
    kv.have_server_back_up();
    let mut rig = Rig::on(Observed::clone(&kv), 0, 1).await;
    rig.configure(|settings| (settings.format, settings.backup_seconds) = (Some(NEWEST_FORMAT), Some(60))).await;
    rig.catalog.put_empty_objects(BUCKET, "", objects).await;
    for number in 0..objects / 100 {
        rig.catalog.create_upload(BUCKET, &number.to_string(), Default::default()).await.unwrap();
    }
    let rule = Rule { enabled: true, expiry: Some(Expiry::Days(30)), ..Rule::default() };
    rig.catalog.set_rules(BUCKET, &[rule]).await.unwrap();
    rig.start(0).await.unwrap();
    // It indexes and counts the objects that it finds, and applies the rule, once.
    tokio::time::sleep(Duration::from_secs(60)).await;
    kv.take_reads();
    tokio::time::sleep(Duration::from_secs(300)).await;
    let mut reads = kv.take_reads();

    assert_eq!(rig.catalog.count_objects().await.unwrap().objects, objects);
    assert_eq!(rig.catalog.bucket_usage().await.unwrap()[BUCKET].objects, objects as u64);
    read_overview(&rig.catalog, &rig.peers.membership.now()).await.unwrap();
    // The bytes of unfinished uploads are added up from their records.
    reads.extend(kv.take_reads().into_iter().filter(|(kind, _)| kind != "upload"));
    reads
}

#[tokio::test(start_paused = true)]
async fn a_store_at_rest_reads_no_more_records_with_many_objects_than_with_few() {
    let (few, many) = (reads_at_rest(100).await, reads_at_rest(10_000).await);
    assert!(["object", "sample", "upload"].iter().all(|kind| !many.contains_key(*kind)), "{many:?}");
    let [all_of_few, all_of_many] = [&few, &many].map(|reads| reads.values().sum::<usize>());
    assert!(all_of_few > 100 && all_of_many < all_of_few + all_of_few / 10, "{few:?} {many:?}");
}

#[tokio::test]
async fn the_search_for_the_objects_of_a_block_without_names_goes_in_slices_and_ends_for_good() {
    let kv = Observed::around(Memory::start());
    let rig = Rig::on(Observed::clone(&kv), 1, 1).await;
    rig.configure(|settings| settings.format = Some(NEWEST_FORMAT)).await;
    rig.catalog.put_empty_objects(BUCKET, "m", SEARCH_SLICE).await;
    rig.catalog.count_buckets().await.unwrap();
    let make_sparse_block = async |keys: &[&str]| {
        for key in keys.iter().chain(&["1", "2", "3", "4"]) {
            rig.put(key, SMALL).await.unwrap();
        }
        let (block, _) = rig.locate("1").await;
        rig.catalog.seal(block).await.unwrap();
        for key in ["1", "2", "3", "4"] {
            rig.delete(key).await;
        }
        rig.empty_trash().await;
        rig.kv.commit(Batch::default().apply(Operation::DeletePrefix(format!("names/{block}")))).await.unwrap();
        block
    };
    // Each pass is by a new collector.
    let repack = async || Compactor::default().run(&rig.agents[&0].gateway, PLENTY).await.unwrap();
    let sparse = make_sparse_block(&["a", "z"]).await;
    assert_eq!([repack().await, repack().await], [1, 1]);
    rig.empty_trash().await;
    assert!(!rig.blocks().await.contains_key(&sparse) && !rig.catalog.are_blocks_named().await.unwrap());
    assert_eq!(rig.get(0, "z").await.unwrap(), content("z", SMALL));

    // No search frees a block that holds a part.
    let id = rig.catalog.create_upload(BUCKET, "open", Default::default()).await.unwrap();
    let upload = rig.catalog.upload(BUCKET, "open", id).await.unwrap();
    let part = rig.stage(content("part", SMALL)).await.unwrap();
    rig.catalog.put_part(&upload, 1, &part, Default::default()).await.unwrap();
    make_sparse_block(&[]).await;
    assert_eq!([repack().await, repack().await], [0, 0]);
    assert!(rig.catalog.are_blocks_named().await.unwrap());
}

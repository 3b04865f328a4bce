//! However objects are cloned and deleted, every frame is counted as often as it is referred to, and is freed once.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::blocks::Block;
use super::claims::Incoming;
use super::clones::Cloned;
use super::error::{Error, Result};
use super::extent::{Extent, PAYLOAD, framed_len};
use super::handle::Catalog;
use super::keys::{CLONES, refs_key};
use super::objects::{Description, Expect};
use super::record::{Format, Versioned};
use super::ref_counts::RefCounts;
use super::staging::{Staged, WriteId};
use crate::host::Id;
use crate::store::kv::faulty::Faulty;
use crate::store::kv::memory::Memory;
use crate::store::kv::{Batch, Revision};

pub const BUCKET: &str = "bucket";

fn new_write() -> WriteId {
    WriteId { session: Id(1), write: Id::random() }
}

/// The catalog with faults, and the same without.
pub async fn with_a_bucket() -> (Arc<Faulty>, Catalog, Catalog) {
    let kv = Faulty::around(Memory::start());
    let plain = Catalog::new(kv.inner.clone());
    plain.create_bucket(BUCKET).await.unwrap();
    plain.count_buckets().await.unwrap();
    (kv.clone(), Catalog::new(kv), plain)
}

/// With a block for each length.
pub async fn stage(catalog: &Catalog, lengths: &[usize]) -> Staged {
    let mut staged = Staged { id: new_write(), extents: Vec::new() };
    for (index, &len) in lengths.iter().enumerate() {
        let extent = Extent::new(Id::random(), 8, len as u32);
        let value = Block { len: 8 + framed_len(len) as u32, live: extent.len, sealed: true, ..Block::default() };
        let pieces = [(staged.id, index, extent)];
        catalog
            .stage(extent.block, &Versioned { value, revision: 0 }, &[], &pieces, &Default::default())
            .await
            .unwrap();
        staged.extents.push(extent);
    }
    staged
}

pub async fn put(catalog: &Catalog, key: &str, lengths: &[usize]) -> Result<()> {
    let staged = stage(catalog, lengths).await;
    catalog.put_object(BUCKET, key, &staged, Description::default(), &Expect::Anything).await.map(drop)
}

pub async fn delete(catalog: &Catalog, key: &str) {
    catalog.delete_object(BUCKET, key, &Expect::Anything).await.unwrap();
}

pub async fn clone(catalog: &Catalog, source_key: &str, key: &str) -> Result<()> {
    let source = catalog.object(BUCKET, source_key).await?;
    let cloned = Cloned::new(new_write(), (BUCKET, source_key), &source, 0..source.size);
    catalog
        .put_object(BUCKET, key, Incoming::Cloned(&cloned), Description::default(), &Expect::Anything)
        .await
        .map(drop)
}

async fn collect(catalog: &Catalog) -> Result<()> {
    catalog.abandon_writes(None, |_| true).await?;
    catalog.clear_ended_uploads().await?;
    catalog.empty_trash(Revision::MAX, &mut Vec::new()).await.map(drop)
}

async fn assert_nothing_is_left(kv: &Faulty, catalog: &Catalog) {
    for (key, _) in catalog.objects(BUCKET, "", |span, _| span, 1000).await.unwrap() {
        delete(catalog, &key).await;
    }
    collect(catalog).await.unwrap();
    for root in ["block/", "refs/", "clone/", "extents/", "part/"] {
        assert_eq!(kv.entries(root).await, [], "{root}");
    }
    assert_eq!(Vec::from_iter(kv.entries("trash/").await.into_iter().map(|entry| entry.key)), ["trash/!clones"]);
}

/// An upload whose parts are random ranges of the objects that exist.
async fn compose(catalog: &Catalog, key: &str, random: &mut SmallRng) {
    let id = catalog.create_upload(BUCKET, key, Default::default()).await.unwrap();
    let upload = catalog.upload(BUCKET, key, id).await.unwrap();
    let sources = catalog.objects(BUCKET, "", |span, _| span, 1000).await.unwrap();
    for _ in 0..4 {
        let (name, source) = &sources[random.random_range(..sources.len())];
        let start = random.random_range(..source.size) / [1, PAYLOAD as u64][random.random_range(..2usize)];
        let range = start..random.random_range(start..source.size) + 1;
        let cloned = Cloned::new(new_write(), (BUCKET, name), source, range.clone());
        let part = catalog.put_part(&upload, random.random_range(1..4), Incoming::Cloned(&cloned), Default::default());
        assert_eq!(part.await.unwrap().size, range.end - range.start);
    }
    if random.random_ratio(1, 4) {
        return catalog.abort_upload(BUCKET, key, id).await.unwrap();
    }
    let most = random.random_range(1..4);
    let completed = catalog.complete_upload((BUCKET, key, id), &Expect::Anything, |_, parts| {
        Ok::<_, Error>((parts.keys().copied().take(most).collect(), Description::default()))
    });
    completed.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn any_history_of_clones_keeps_the_counts_right_and_leaves_nothing_behind() {
    for seed in 0..24 {
        let mut random = SmallRng::seed_from_u64(seed);
        let (kv, faulty, catalog) = with_a_bucket().await;
        put(&catalog, "kept", &[3 * PAYLOAD + 7]).await.unwrap();
        for _ in 0..40 {
            let [key, other] = [(); 2].map(|()| random.random_range(..4u32).to_string());
            match random.random_range(..9u32) {
                0 => put(&catalog, &key, &[random.random_range(1..4 * PAYLOAD)]).await.unwrap(),
                // More extents than one batch counts.
                1 => put(&catalog, &key, &[PAYLOAD + 1; 50]).await.unwrap(),
                2 | 3 => assert!(matches!(clone(&faulty, &other, &key).await, Ok(()) | Err(Error::NoSuchKey))),
                4 => compose(&faulty, &key, &mut random).await,
                5 => delete(&catalog, &key).await,
                6 => kv.lose_answer(["clone/", "refs/", "trash/"][random.random_range(..3usize)]),
                // Two collectors at once, either of which may lose.
                _ => drop(tokio::join!(collect(&faulty), collect(&catalog))),
            }
            catalog.audit().await.unwrap_or_else(|why| panic!("seed {seed}: {why}"));
        }
        clone(&catalog, "kept", "last").await.unwrap();
        assert_nothing_is_left(&kv, &catalog).await;
    }
}

#[tokio::test]
async fn a_clone_is_counted_before_its_source_is_freed() {
    let (kv, _, catalog) = with_a_bucket().await;
    put(&catalog, "old", &[100]).await.unwrap();
    clone(&catalog, "old", "new").await.unwrap();
    delete(&catalog, "old").await;
    assert_eq!(catalog.trashed().await.unwrap(), [].into());
    collect(&catalog).await.unwrap();
    catalog.audit().await.unwrap();
    assert_eq!((kv.entries("block/").await.len(), kv.entries("refs/").await.len()), (1, 0));
    delete(&catalog, "new").await;
    assert_eq!(Vec::from_iter(catalog.trashed().await.unwrap().into_values()), [100]);
}

#[tokio::test]
async fn a_clone_of_a_source_that_is_freed_just_before_its_commit_fails() {
    let (kv, faulty, catalog) = with_a_bucket().await;
    put(&catalog, "old", &[100]).await.unwrap();
    let other = catalog.clone();
    kv.before_put(CLONES, async move {
        delete(&other, "old").await;
        other.empty_trash(Revision::MAX, &mut Vec::new()).await.unwrap();
    });
    assert!(matches!(clone(&faulty, "old", "new").await, Err(Error::Contended)));
    assert!(matches!(catalog.object(BUCKET, "new").await, Err(Error::NoSuchKey)));
}

#[tokio::test]
async fn a_clone_never_gets_the_bytes_of_a_later_source_than_it_was_described_by() {
    let (_, _, catalog) = with_a_bucket().await;
    put(&catalog, "old", &[100]).await.unwrap();
    let cloned = Cloned::new(new_write(), (BUCKET, "old"), &catalog.object(BUCKET, "old").await.unwrap(), 0..100);
    put(&catalog, "old", &[100]).await.unwrap();
    let commit = catalog.put_object(BUCKET, "new", Incoming::Cloned(&cloned), Default::default(), &Expect::Anything);
    assert!(matches!(commit.await, Err(Error::Contended)));
}

#[tokio::test]
async fn a_collector_that_was_held_up_does_not_count_a_clone_again() {
    let (kv, faulty, catalog) = with_a_bucket().await;
    put(&catalog, "old", &[100]).await.unwrap();
    clone(&catalog, "old", "new").await.unwrap();
    let other = catalog.clone();
    kv.before_put("refs/", async move {
        delete(&other, "old").await;
        collect(&other).await.unwrap();
    });
    assert!(matches!(collect(&faulty).await, Err(Error::Contended)));
    assert_nothing_is_left(&kv, &catalog).await;
}

#[tokio::test]
async fn two_collectors_lose_none_of_each_others_counts() {
    let (kv, faulty, catalog) = with_a_bucket().await;
    put(&catalog, "a", &[100]).await.unwrap();
    for key in ["b", "c"] {
        clone(&catalog, "a", key).await.unwrap();
    }
    collect(&catalog).await.unwrap();
    delete(&catalog, "a").await;
    let other = catalog.clone();
    kv.before_put("refs/", async move {
        clone(&other, "b", "d").await.unwrap();
        other.count_clones().await.unwrap();
    });
    collect(&faulty).await.unwrap();
    catalog.audit().await.unwrap();
}

#[tokio::test]
async fn counts_too_long_for_one_batch_are_changed_one_by_one() {
    let (kv, _, catalog) = with_a_bucket().await;
    put(&catalog, "old", &[100; 8]).await.unwrap();
    let blocks = catalog.extents(&catalog.object(BUCKET, "old").await.unwrap()).await.unwrap();
    let mut elsewhere = RefCounts::default();
    (1..10_000).for_each(|frame| elsewhere.add(frame * 100_000..frame * 100_000 + 9));
    for extent in &blocks {
        let key = refs_key(extent.block);
        catalog.commit(Batch::default().put_as(Format::WithClones, key, &elsewhere, None)).await.unwrap();
    }
    clone(&catalog, "old", "new").await.unwrap();
    for (key, blocks_left) in [("old", 8), ("new", 0)] {
        delete(&catalog, key).await;
        collect(&catalog).await.unwrap();
        assert_eq!((kv.entries("trash/").await.len(), kv.entries("block/").await.len()), (1, blocks_left));
    }
}

#[tokio::test]
async fn the_first_trash_that_an_earlier_release_meets_is_one_that_it_cannot_read() {
    let (kv, _, catalog) = with_a_bucket().await;
    put(&catalog, "old", &[100]).await.unwrap();
    clone(&catalog, "old", "new").await.unwrap();
    let content = catalog.object(BUCKET, "old").await.unwrap().content;
    catalog.commit(Batch::default().discard(Id(0), &content)).await.unwrap();
    let formats = Vec::from_iter(kv.entries("trash/").await.into_iter().map(|entry| entry.value[0]));
    assert_eq!(formats, b"31");
}

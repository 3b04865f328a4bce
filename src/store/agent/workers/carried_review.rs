//! Lets the sweep work on a volume whose agent is restarted again and again.
//!
//! After a start, the sweep leaves all copies alone for [`COMMIT_GRACE`], so that other agents have time to notice a
//! rollback of the catalog. An agent that never runs that long would delete nothing. So the volume keeps a list of the
//! copies that it had at one start, and the time that they have waited is added up over the runs that follow.
//!
//! The list only says what to look at. The sweep still decides what is garbage.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use tokio::time::sleep;

use crate::host::{BlockId, Id, remove_if_there};
use crate::store::catalog::Catalog;
use crate::store::fault::Fault;
use crate::store::volume::{COMMIT_GRACE, Volume, blocking};

/// The volume's id, the seconds waited and the blocks' ids, as eight big-endian bytes each. It is never synced.
const FILE: &str = "review";
const OFFSET_OF_SECONDS: u64 = 8;
/// A volume with more has no list. A part of its copies would not do, since the brake must judge them all together.
const MAX_BLOCKS: usize = 65_536;
/// An agent starts only if the catalog answers. Later seconds may fall in an outage, when nobody can notice a rollback.
const SECONDS_PER_RUN: u64 = 15;
/// The list outlasts the wait by so long, in case the agent is killed before it has swept.
const SECONDS_TO_SWEEP: u64 = 10;

struct Review {
    seconds: u64,
    blocks: Vec<BlockId>,
}

/// After any start but a restart it only removes the list, which may be very old by then.
pub async fn run(catalog: &Catalog, volume: &Arc<Volume>, is_restart: bool) {
    let has_list = is_restart && volume.count() <= MAX_BLOCKS;
    let outcome = if has_list { carry_on(catalog, volume).await } else { on_disk(volume, remove).await };
    // The ordinary review needs none of this, and a disk that fails is reported by its own check.
    if let Err(error) = outcome {
        tracing::debug!(%error, "could not keep the list of copies to review");
        let _ = on_disk(volume, remove).await;
    }
}

async fn carry_on(catalog: &Catalog, volume: &Arc<Volume>) -> Result<(), Fault> {
    let grace = COMMIT_GRACE.as_secs();
    let mut review = on_disk(volume, |volume| read(volume).map_or_else(|| begin(volume), Ok)).await?;
    for _ in 0..SECONDS_PER_RUN {
        if review.seconds >= grace + SECONDS_TO_SWEEP {
            return on_disk(volume, remove).await;
        }
        if review.seconds >= grace {
            volume.suspect(&without_record(catalog, std::mem::take(&mut review.blocks)).await?);
        }
        sleep(Duration::from_secs(1)).await;
        review.seconds += 1;
        let seconds = review.seconds;
        on_disk(volume, move |volume| write_seconds(volume, seconds)).await?;
    }
    // If this run lasts so long, it has made a review of its own.
    sleep(COMMIT_GRACE).await;
    on_disk(volume, remove).await
}

/// A block that still has a record may have been moved here anew since the list was made, and that copy has not waited.
async fn without_record(catalog: &Catalog, blocks: Vec<BlockId>) -> Result<Vec<BlockId>, Fault> {
    let records = catalog.blocks(&blocks).await?;
    Ok(blocks.into_iter().zip(records).filter(|(_, record)| record.is_none()).map(|(block, _)| block).collect())
}

async fn on_disk<T: Send + 'static>(
    volume: &Arc<Volume>,
    work: impl FnOnce(&Volume) -> io::Result<T> + Send + 'static,
) -> Result<T, Fault> {
    let volume = volume.clone();
    blocking(move || Ok(work(&volume)?)).await
}

/// A file that an earlier volume left in the folder does not count.
fn read(volume: &Volume) -> Option<Review> {
    let bytes = fs::read(volume.root.join(FILE)).ok()?;
    let mut rest = &bytes[..];
    let mut numbers = std::iter::from_fn(|| rest.try_get_u64().ok());
    numbers.next().filter(|&id| id == volume.id.0)?;
    Some(Review { seconds: numbers.next()?, blocks: numbers.map(Id).collect() })
}

fn begin(volume: &Volume) -> io::Result<Review> {
    let blocks = volume.blocks();
    let numbers = [volume.id.0, 0].into_iter().chain(blocks.iter().map(|block| block.0));
    fs::write(volume.root.join(FILE), numbers.flat_map(u64::to_be_bytes).collect::<Vec<_>>())?;
    Ok(Review { seconds: 0, blocks })
}

fn write_seconds(volume: &Volume, seconds: u64) -> io::Result<()> {
    File::options().write(true).open(volume.root.join(FILE))?.write_all_at(&seconds.to_be_bytes(), OFFSET_OF_SECONDS)
}

fn remove(volume: &Volume) -> io::Result<()> {
    remove_if_there(&volume.root.join(FILE))
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;
    use tokio::time::timeout;

    use super::*;
    use crate::host::simulated;
    use crate::store::catalog::Block;
    use crate::store::kv::Batch;
    use crate::store::kv::memory::Memory;

    struct Pod {
        catalog: Catalog,
        folder: TempDir,
    }

    impl Pod {
        fn with_copies(blocks: impl IntoIterator<Item = u64>) -> Self {
            simulated::begin(0);
            let pod = Self { catalog: Catalog::new(Memory::start()), folder: tempfile::tempdir().unwrap() };
            pod.open();
            blocks.into_iter().for_each(|block| pod.add_copy(block));
            pod
        }

        fn open(&self) -> Arc<Volume> {
            Arc::new(Volume::open(self.folder.path(), 1 << 20, Id(1)).unwrap())
        }

        fn add_copy(&self, block: u64) {
            File::create(self.folder.path().join(format!("blocks/{block:016x}"))).unwrap();
        }

        /// Runs the worker for so many seconds. Returns the copies that a sweep would then look at.
        async fn run_for(&self, seconds: u64, is_restart: bool) -> Vec<BlockId> {
            let volume = self.open();
            let _ = timeout(Duration::from_millis(seconds * 1000 + 500), run(&self.catalog, &volume, is_restart)).await;
            volume.condemn_due(usize::MAX)
        }

        /// Only the first seconds of each of these runs count.
        async fn serve_the_wait(&self) {
            for _ in 0..3 {
                assert_eq!(self.run_for(40, true).await, []);
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn short_runs_add_up_to_the_wait_of_the_copies_that_were_there_all_along() {
        let pod = Pod::with_copies([100]);
        for run in 0..11 {
            assert_eq!(pod.run_for(4, true).await, [], "in run {run}");
            pod.add_copy(run);
        }
        assert_eq!(pod.run_for(4, true).await, [Id(100)]);
        assert_eq!(pod.run_for(10, true).await, [Id(100)]);

        pod.serve_the_wait().await;
        assert_eq!(pod.run_for(0, true).await.len(), 12, "the next list has the newer copies too");
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_of_a_block_that_has_a_record_waits_for_the_ordinary_review() {
        let pod = Pod::with_copies([1, 2]);
        let mut batch = Batch::default();
        batch.put(
            format!("block/{:016x}", 1),
            &Block { len: 9, live: 1, sealed: true, copies: vec![Id(7)], ..Block::default() },
        );
        pod.catalog.kv().commit(&batch).await.unwrap();
        pod.serve_the_wait().await;
        assert_eq!(pod.run_for(0, true).await, [Id(2)]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_list_does_not_outlast_a_waking_or_a_long_run() {
        for (seconds, is_restart) in [(0, false), (70, true)] {
            let pod = Pod::with_copies([1]);
            pod.run_for(4, true).await;
            pod.run_for(seconds, is_restart).await;
            pod.serve_the_wait().await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_volume_with_too_many_copies_shows_the_brake_no_part_of_them() {
        let pod = Pod::with_copies(0..=MAX_BLOCKS as u64);
        pod.run_for(1, true).await;
        assert!(!pod.folder.path().join(FILE).exists());
    }
}

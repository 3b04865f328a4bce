//! Shares a volume's reads between buckets, however many requests each has open.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::store::rpc::Dataset;

/// While several buckets read, each has at most so many reads on the device.
const READS_EACH: usize = 4;
/// A bucket counts as reading across gaps this long.
const GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct FairReads(Mutex<HashMap<Dataset, (Instant, Arc<Semaphore>)>>);

impl FairReads {
    /// A bucket that reads alone does not wait.
    pub async fn turn(&self, dataset: Dataset) -> Option<OwnedSemaphorePermit> {
        let turns = {
            let mut all = self.0.lock();
            all.retain(|_, (last, turns)| last.elapsed() < GAP || Arc::strong_count(turns) > 1);
            let fresh = || (Instant::now(), Arc::new(Semaphore::new(READS_EACH)));
            all.entry(dataset).or_insert_with(fresh).0 = Instant::now();
            (all.len() > 1).then(|| all[&dataset].1.clone())?
        };
        turns.acquire_owned().await.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_bucket_with_ten_times_the_readers_gets_an_equal_share_of_the_device() {
        let fair = FairReads::default();
        let device = tokio::sync::Mutex::new(());
        let done = Mutex::new([0u32; 2]);
        let read = async |bucket: usize| {
            loop {
                let _turn = fair.turn(Dataset::of(["greedy", "modest"][bucket])).await;
                let _device = device.lock().await;
                tokio::time::sleep(Duration::from_millis(1)).await;
                done.lock()[bucket] += 1;
            }
        };
        let readers = join_all((0..44).map(|reader| read(usize::from(reader >= 40))));
        assert!(tokio::time::timeout(Duration::from_secs(5), readers).await.is_err());
        let [greedy, modest] = *done.lock();
        assert!(greedy.abs_diff(modest) < 50, "{greedy} and {modest}");

        tokio::time::sleep(2 * GAP).await;
        assert!(fair.turn(Dataset::of("greedy")).await.is_none());
    }
}

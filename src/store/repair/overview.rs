//! What `status` shows of the stored bytes.
//!
//! An agent counts a small store itself, so that the figures are exact. For a large one that would take too long, so
//! the leader, which has the block map in memory, leaves its count in the catalog.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::space::{Space, read_space};
use super::usage::{PodUsage, Usage, pod_usages, read_usage};
use crate::host::{VolumeId, now_millis};
use crate::store::catalog::{Catalog, Result, Roster};
use crate::store::rpc::{Method, Request};

const NOTE: &str = "usage";
/// An agent reads so many records in about a tenth of a second.
const LARGE_STORE: u64 = 20_000;
/// An older count is not used. The leader is then away, or the store has become small.
const GOOD_FOR: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
pub struct LeadersCount {
    /// In milliseconds since 1970.
    at: i64,
    used: BTreeMap<VolumeId, u64>,
    pub space: Option<Space>,
}

impl LeadersCount {
    /// Does nothing in a small store.
    pub async fn publish(catalog: &Catalog, usage: &Usage, space: Option<Space>) -> Result<()> {
        if usage.blocks.iter().sum::<u64>() < LARGE_STORE {
            return Ok(());
        }
        let used = usage.pods.iter().map(|pod| (pod.volume, pod.used_bytes)).collect();
        catalog.keep_note(NOTE, &Self { at: now_millis(), used, space }).await
    }

    /// `None` unless there is a recent one.
    pub async fn read(catalog: &Catalog) -> Result<Option<Self>> {
        let count = catalog.note::<Self>(NOTE).await?;
        Ok(count.filter(|count| Duration::from_millis(now_millis().abs_diff(count.at)) < GOOD_FOR))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Overview {
    pub pods: Vec<PodUsage>,
    /// `None` if it could not be read. The pods are then still worth showing.
    pub space: Option<Space>,
}

/// `roster` may lag a little. It goes only with the leader's count, which does too.
pub async fn read_overview(catalog: &Catalog, roster: &Roster) -> Result<Overview> {
    if let Some(LeadersCount { used, space, .. }) = LeadersCount::read(catalog).await? {
        return Ok(Overview { pods: pod_usages(catalog, roster, &used).await?, space });
    }
    let usage = read_usage(catalog).await?;
    let space = read_space(catalog, &usage).await.ok();
    Ok(Overview { pods: usage.pods, space })
}

/// Asks any agent what each pod holds, and what those bytes are.
pub struct GetOverview;

impl Method for GetOverview {
    type Reply = Overview;

    fn request(self) -> Request {
        Request::Overview
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Id;
    use crate::store::catalog::{Block, Relocation, Versioned, VolumeRecord, VolumeState};
    use crate::store::kv::memory::Memory;

    #[tokio::test]
    async fn only_a_large_store_is_shown_by_the_leaders_count_and_only_while_that_is_recent() {
        let catalog = Catalog::new(Memory::start());
        let value = VolumeRecord { state: VolumeState::Active, ..VolumeRecord::stand_in(0, String::new(), None) };
        catalog.update_volumes(&[(Id(1), Versioned { value, revision: 0 })]).await.unwrap();
        let block = Versioned { value: Block { len: 4096, copies: vec![Id(1)], ..Block::default() }, revision: 0 };
        catalog.relocate(&[Relocation { id: Id(2), block, added: Vec::new() }]).await.unwrap();
        let roster = catalog.roster().await.unwrap();
        let shown = async || read_overview(&catalog, &roster).await.unwrap().pods[0].used_bytes;
        let mut usage = read_usage(&catalog).await.unwrap();
        usage.pods[0].used_bytes = 7;
        LeadersCount::publish(&catalog, &usage, None).await.unwrap();
        assert_eq!(shown().await, 4096);

        usage.blocks[1] = LARGE_STORE;
        LeadersCount::publish(&catalog, &usage, None).await.unwrap();
        assert_eq!(shown().await, 7);

        let mut count = LeadersCount::read(&catalog).await.unwrap().unwrap();
        count.at -= GOOD_FOR.as_millis() as i64;
        catalog.keep_note(NOTE, &count).await.unwrap();
        assert_eq!(shown().await, 4096);
    }
}

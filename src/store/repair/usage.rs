//! What each pod holds, by the catalog. It needs no answer from the pods themselves.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::host::VolumeId;
use crate::plan::MAX_COPIES;
use crate::store::catalog::{BlockMap, Catalog, Result, Roster, Versioned, VolumeRecord, VolumeState};
use crate::store::rpc::{Method, Request};
use crate::store::volume::least_file_len;

const HELD_AT_ONCE: usize = 16_384;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodUsage {
    pub ordinal: u32,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub state: String,
    pub live: bool,
    pub volume: VolumeId,
    /// When a scrub last finished reading all of its copies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scrubbed_at: Option<Timestamp>,
}

#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// By ordinal.
    pub pods: Vec<PodUsage>,
    /// How many blocks have no copy on a member that is live or parked, one, and so on.
    pub blocks: [u64; MAX_COPIES + 1],
    /// The same without the parked ones.
    pub online: [u64; MAX_COPIES + 1],
    /// By ordinal, the bytes of the blocks that have no copy below it.
    pub lowest: BTreeMap<u32, u64>,
    /// The bytes that the blocks take when each has all its copies.
    pub stored: u64,
    pub copies: u32,
    pub largest_block: u64,
    /// The bytes of objects, uploads and trash that the blocks hold, in one copy.
    pub referenced: u64,
    /// The rest of their bytes.
    pub unreferenced: u64,
}

impl Usage {
    pub fn parked(&self) -> usize {
        self.pods.iter().filter(|pod| pod.is_parked()).count()
    }

    pub fn mean_capacity(&self) -> f64 {
        self.pods.iter().map(|pod| pod.capacity_bytes as f64).sum::<f64>() / self.pods.len().max(1) as f64
    }
}

/// What the count needs to know about a volume.
struct Holder {
    ordinal: Option<u32>,
    is_parked: bool,
    is_online: bool,
}

impl Holder {
    fn new(roster: &Roster, id: VolumeId) -> Self {
        let known = roster.volumes.get(&id);
        let is_parked = roster.is_parked(id);
        // A volume that the roster lacks has joined since, or was released early.
        let serves = known.map_or(roster.short.is_none(), |known| known.is_member() && roster.live.contains(&id));
        Self { ordinal: known.map(|known| known.ordinal), is_parked, is_online: serves && !is_parked }
    }
}

struct Count {
    roster: Roster,
    usage: Usage,
    used: BTreeMap<VolumeId, u64>,
}

impl Count {
    fn new(roster: Roster) -> Self {
        let usage = Usage { copies: roster.settings.as_ref().map_or(0, |all| all.copies), ..Usage::default() };
        Self { roster, usage, used: BTreeMap::new() }
    }

    fn add(&mut self, map: &BlockMap) {
        let usage = &mut self.usage;
        let holders: Vec<_> = map.volumes().iter().map(|&id| Holder::new(&self.roster, id)).collect();
        let mut used = vec![0; holders.len()];
        let mut lowest = vec![0; holders.len()];
        for block in map.blocks() {
            let room = block.footprint();
            block.copies().for_each(|volume| used[volume] += room);
            let online = block.copies().filter(|&volume| holders[volume].is_online).count();
            let parked = block.copies().filter(|&volume| holders[volume].is_parked).count();
            usage.blocks[(online + parked).min(MAX_COPIES)] += 1;
            usage.online[online.min(MAX_COPIES)] += 1;
            if let Some((_, volume)) = block.copies().filter_map(|at| Some((holders[at].ordinal?, at))).min() {
                lowest[volume] += room;
            }
            usage.largest_block = usage.largest_block.max(room);
            usage.referenced += u64::from(block.live);
            usage.unreferenced +=
                u64::from(block.len.saturating_sub(block.freed)).saturating_sub(least_file_len(block.live));
            usage.stored += room * u64::from(usage.copies);
        }
        for (position, (id, holder)) in map.volumes().iter().zip(holders).enumerate() {
            *self.used.entry(*id).or_default() += used[position];
            if let Some(ordinal) = holder.ordinal.filter(|_| lowest[position] > 0) {
                *usage.lowest.entry(ordinal).or_default() += lowest[position];
            }
        }
    }

    async fn finish(self, catalog: &Catalog) -> Result<Usage> {
        Ok(Usage { pods: pod_usages(catalog, &self.roster, &self.used).await?, ..self.usage })
    }
}

/// The usage by a map that is in memory already.
pub async fn usage_by(catalog: &Catalog, map: &BlockMap) -> Result<Usage> {
    let mut count = Count::new(catalog.roster().await?);
    count.add(map);
    count.finish(catalog).await
}

/// Reads all block records, but holds only some at a time, since an agent has no memory for more.
pub async fn read_usage(catalog: &Catalog) -> Result<Usage> {
    let mut count = Count::new(catalog.roster().await?);
    let mut part = BlockMap::default();
    let mut blocks = catalog.all_blocks();
    while let Some((id, block)) = blocks.try_next().await? {
        part.set(id, Some(&block))?;
        if part.len() == HELD_AT_ONCE {
            count.add(&std::mem::take(&mut part));
        }
    }
    count.add(&part);
    count.finish(catalog).await
}

/// The members, by ordinal, with the bytes that each has `used`.
pub(super) async fn pod_usages(
    catalog: &Catalog,
    roster: &Roster,
    used: &BTreeMap<VolumeId, u64>,
) -> Result<Vec<PodUsage>> {
    let scrubbed = catalog.scrubbed().await?;
    let pod = |(id, volume): (_, &Versioned<VolumeRecord>)| PodUsage {
        scrubbed_at: scrubbed.get(&id).and_then(|&millis| Timestamp::from_millisecond(millis).ok()),
        ..PodUsage::new(roster, id, volume, used.get(&id).copied())
    };
    let mut pods: Vec<_> = roster.members().map(pod).collect();
    pods.sort_by_key(|pod| pod.ordinal);
    Ok(pods)
}

const PARKED: &str = "Parked";

impl PodUsage {
    pub fn is_parked(&self) -> bool {
        self.state == PARKED
    }

    pub fn new(roster: &Roster, id: VolumeId, volume: &VolumeRecord, used: Option<u64>) -> Self {
        Self {
            ordinal: volume.ordinal,
            used_bytes: used.unwrap_or(0),
            capacity_bytes: volume.capacity,
            state: match volume.state {
                VolumeState::Parked => PARKED,
                VolumeState::Active => "Active",
                _ => "Draining",
            }
            .into(),
            live: roster.live.contains(&id),
            volume: id,
            scrubbed_at: None,
        }
    }
}

/// Asks any agent what each pod holds.
pub struct GetUsage;

impl Method for GetUsage {
    type Reply = Vec<PodUsage>;

    fn request(self) -> Request {
        Request::Usage
    }
}

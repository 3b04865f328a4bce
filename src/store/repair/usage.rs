//! What each pod holds, by the catalog. It needs no answer from the pods themselves.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::host::VolumeId;
use crate::plan::MAX_COPIES;
use crate::store::catalog::{Catalog, Result, Roster, VolumeRecord, VolumeState};
use crate::store::rpc::{Method, Request};
use crate::store::volume::least_file_len;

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

pub async fn read_usage(catalog: &Catalog) -> Result<Usage> {
    let mut used = BTreeMap::<VolumeId, u64>::new();
    let mut blocks = catalog.all_blocks();
    let roster = catalog.roster().await?;
    // A volume that the roster lacks has joined since, or was released early.
    let serves = |id: &&VolumeId| {
        roster.volumes.get(id).map_or(roster.short.is_none(), |known| known.is_member() && roster.live.contains(id))
    };
    let mut usage = Usage { copies: roster.settings.as_ref().map_or(0, |all| all.copies), ..Usage::default() };
    while let Some((_, block)) = blocks.try_next().await? {
        let room = block.footprint();
        block.copies.iter().for_each(|volume| *used.entry(*volume).or_default() += room);
        let (parked, others): (Vec<_>, Vec<_>) = block.copies.iter().partition(|id| roster.is_parked(**id));
        let online = others.into_iter().filter(serves).count();
        usage.blocks[(online + parked.len()).min(MAX_COPIES)] += 1;
        usage.online[online.min(MAX_COPIES)] += 1;
        if let Some(lowest) = block.copies.iter().filter_map(|id| Some(roster.volumes.get(id)?.ordinal)).min() {
            *usage.lowest.entry(lowest).or_default() += room;
        }
        usage.largest_block = usage.largest_block.max(room);
        usage.referenced += u64::from(block.live);
        usage.unreferenced +=
            u64::from(block.len.saturating_sub(block.holes.freed())).saturating_sub(least_file_len(block.live));
        usage.stored += room * u64::from(usage.copies);
    }
    usage.pods.extend(roster.members().map(|(id, volume)| PodUsage::new(&roster, id, volume, used.get(&id).copied())));
    let scrubbed = catalog.scrubbed().await?;
    for pod in &mut usage.pods {
        pod.scrubbed_at = scrubbed.get(&pod.volume).and_then(|&millis| Timestamp::from_millisecond(millis).ok());
    }
    usage.pods.sort_by_key(|pod| pod.ordinal);
    Ok(usage)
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

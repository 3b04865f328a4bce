//! What the gate requires of each block's record.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::blocked::RemovalBlocked;
use crate::host::{BlockId, VolumeId};
use crate::store::catalog::{BlockMap, Roster, VolumeState};

/// With their ordinals.
pub type Volumes = BTreeMap<VolumeId, u32>;

#[derive(Default)]
pub struct Requirement {
    /// Each block lists so many copies on the `counted` volumes.
    pub copies: usize,
    counted: Volumes,
    /// These volumes must have the copies that they are listed for.
    pub asked: Volumes,
    /// No block lists these.
    pub empty: Volumes,
    /// If set, each block lists a volume below this ordinal.
    online_below: Option<u32>,
    /// A copy that will be its block's only one must also pass its checksums.
    pub reads_sole_copies: bool,
}

impl Requirement {
    /// No block needs the `going` pods: it has all its copies on the others, or `keep` of them.
    pub fn removal(roster: &Roster, going: &RangeInclusive<u32>, copies: usize, keep: Option<usize>) -> Self {
        // The few copies that are kept must not be on pods that are next to go.
        let staying: Volumes = roster
            .members()
            .filter(|(id, _)| roster.can_keep_copies(*id))
            .filter(|(_, volume)| keep.is_none() || volume.state == VolumeState::Active)
            .map(|(id, volume)| (id, volume.ordinal))
            .filter(|(_, ordinal)| !going.contains(ordinal))
            .collect();
        let emptied = roster.members().filter(|(_, volume)| keep.is_none() && going.contains(&volume.ordinal));
        Self {
            copies: keep.unwrap_or(copies),
            counted: staying.clone(),
            asked: staying,
            empty: emptied.map(|(id, volume)| (id, volume.ordinal)).collect(),
            online_below: None,
            reads_sole_copies: keep.is_some(),
        }
    }

    /// Every block has its copies, and one of them below `first`. Volumes that are parked already were asked then.
    pub fn parking(roster: &Roster, first: u32, copies: usize) -> Self {
        let members: Volumes = roster.members().map(|(id, volume)| (id, volume.ordinal)).collect();
        let mut asked = members.clone();
        asked.retain(|id, ordinal| *ordinal < first || !roster.is_parked(*id));
        Self { copies, counted: members, asked, online_below: Some(first), ..Self::default() }
    }

    /// The blocks whose records fall short, each with the reason.
    pub fn shortfalls<'a>(&'a self, map: &'a BlockMap) -> impl Iterator<Item = (BlockId, RemovalBlocked)> + 'a {
        let ordinals_in = |volumes: &Volumes| Vec::from_iter(map.volumes().iter().map(|id| volumes.get(id).copied()));
        let counted = ordinals_in(&self.counted);
        let empty = ordinals_in(&self.empty);
        map.blocks().filter_map(move |block| {
            let is_new = |&(position, volume): &(_, usize)| block.copies().take(position).all(|other| other != volume);
            let ordinals = block.copies().enumerate().filter(is_new).filter_map(|(_, volume)| counted[volume]);
            let good = ordinals.clone().count();
            let why = if let Some(pod) = block.copies().find_map(|volume| empty[volume]) {
                RemovalBlocked::NotEmpty(pod, block.id)
            } else if self.online_below.is_some_and(|first| ordinals.clone().all(|ordinal| ordinal >= first)) {
                RemovalBlocked::Offline(block.id)
            } else if good < self.copies {
                RemovalBlocked::TooFewCopies { block: block.id, good, copies: self.copies }
            } else {
                return None;
            };
            Some((block.id, why))
        })
    }
}

//! What must hold after every event, judged by the catalog's records and the volumes' files alone.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use super::evidence::has_hole_in;
use super::world::{Fate, SimulatedCluster, World};
use crate::host::{self, VolumeId};
use crate::store::catalog::{Block, VolumeRecord, VolumeState};

impl World {
    fn volumes(&self) -> Arc<BTreeMap<VolumeId, VolumeRecord>> {
        self.evidence.volumes(&self.catalog)
    }

    /// Whether one more would still leave every block a copy, even a block that is yet to be committed.
    pub fn may_destroy_a_volume(&self) -> bool {
        self.find_volumes();
        let volumes = self.volumes();
        let incomplete = self.incomplete_volumes();
        let cluster = self.cluster.lock();
        let may_be_named =
            |id| volumes.get(id).is_some_and(|volume| volume.is_member() || volume.state == VolumeState::Lost);
        let missed = cluster.volumes.iter().filter(|(id, (_, fate))| {
            (*fate == Some(Fate::Destroyed) || incomplete.contains(*id)) && may_be_named(*id)
        });
        missed.count() + 1 < cluster.wanted.options.keep.map_or(cluster.wanted.copies as usize, Into::into)
    }

    /// The volumes that have lost files, and may still lack some that the catalog lists.
    pub fn incomplete_volumes(&self) -> BTreeSet<VolumeId> {
        let cluster = self.cluster.lock();
        if cluster.spoilt.is_empty() {
            return BTreeSet::new();
        }
        let blocks = self.evidence.blocks(&self.catalog);
        let is_incomplete = |volume: &VolumeId, folder: &Path| {
            // Until its agent has started again, a write can still commit a copy that is gone.
            let has_agent = cluster.pods.iter().any(|(&ordinal, pod)| {
                cluster.machines[pod.machine].folder == folder && cluster.running(ordinal).is_some()
            });
            let lacks = |(id, block): (&String, &Block)| {
                block.copies.contains(volume) && self.evidence.len_of(*volume, folder, id) < block.len.into()
            };
            cluster.spoilt.iter().any(|file| file.starts_with(folder)) && (!has_agent || blocks.iter().any(lacks))
        };
        let there = cluster.volumes.iter().filter(|(_, (_, fate))| fate.is_none());
        there.filter(|(id, (folder, _))| is_incomplete(id, folder)).map(|(id, _)| *id).collect()
    }

    /// Notes the volumes that agents have formatted.
    fn find_volumes(&self) {
        let mut cluster = self.cluster.lock();
        let known = |folder| cluster.volumes.values().any(|(theirs, _)| theirs == folder);
        let folders =
            cluster.pods.values().map(|pod| &cluster.machines[pod.machine].folder).filter(|folder| !known(*folder));
        let found: Vec<(VolumeId, _)> = folders
            .filter_map(|folder| {
                let label: serde_json::Value =
                    serde_json::from_slice(&std::fs::read(folder.join("volume.json")).ok()?).unwrap();
                Some((label["id"].as_str()?.parse().unwrap(), (folder.clone(), None)))
            })
            .collect();
        cluster.volumes.extend(found);
    }

    pub fn check(&self) {
        self.find_volumes();
        if let Err(why) = self.holds() {
            self.fail(why);
        }
    }

    fn holds(&self) -> Result<(), String> {
        let blocks = self.evidence.blocks(&self.catalog);
        let cluster = self.cluster.lock();
        let volumes = self.volumes();
        for (id, block) in blocks.iter() {
            if block.copies.iter().all(|id| volumes.get(id).is_some_and(|volume| volume.is_parked())) {
                return Err(format!("the gate failed: all copies of block {id} are parked"));
            }
            if block.copies.iter().collect::<BTreeSet<_>>().len() < cluster.wanted.copies as usize {
                return Err(format!("block {id} lists too few copies: {block:?}"));
            }
            let mut good = 0;
            let mut removed = 0;
            let may_remove = cluster.wanted.options.keep.map_or(0, |keep| block.copies.len() - usize::from(keep));
            for volume in &block.copies {
                let (folder, fate) =
                    cluster.volumes.get(volume).ok_or(format!("block {id} names the unknown volume {volume}"))?;
                match fate {
                    Some(Fate::Removed) if removed < may_remove => removed += 1,
                    Some(Fate::Removed) => {
                        return Err(format!("the gate failed: block {id} needs volume {volume}, which was removed"));
                    }
                    Some(Fate::Destroyed) => {}
                    None if self.evidence.len_of(*volume, folder, id) >= block.len.into() => good += 1,
                    None if cluster.spoilt.contains(&folder.join("blocks").join(id)) => {}
                    None => return Err(format!("volume {volume} has lost its copy of block {id}")),
                }
            }
            if good == 0 {
                return Err(format!("block {id} is lost"));
            }
        }
        let objects = self.evidence.objects(&self.catalog);
        for (key, possible) in &*self.possible.lock() {
            let object = objects.get(key);
            if !possible.contains(&object.map(|object| object.description.etag.clone())) {
                return Err(format!("key {key} holds {object:?}, and none of {possible:?}"));
            }
            let Some(object) = object else { continue };
            let found = object.only_extent().and_then(|extent| Some((extent, blocks.get(&extent.block.to_string())?)));
            let (extent, block) = found.ok_or_else(|| format!("key {key} has lost its block"))?;
            let is_punched = |volume| {
                let file = cluster.volumes[volume].0.join(format!("blocks/{}", extent.block));
                has_hole_in(&file, &extent.span())
            };
            if block.holes.overlaps(&extent.span()) || (!block.holes.is_empty() && block.copies.iter().any(is_punched))
            {
                return Err(format!("key {key} lies in a hole of {block:?}"));
            }
        }
        Ok(())
    }

    /// No copy is missed, and no fence or record is left over.
    pub fn check_at_rest(&self) {
        let volumes = self.volumes();
        let wanted = self.cluster.lock().wanted.clone();
        let is_parked =
            |volume: &VolumeRecord| volume.is_parked() && volume.ordinal >= wanted.pods && wanted.layout.is_some();
        let running: Vec<_> = volumes.values().filter(|volume| !is_parked(volume)).collect();
        if running.len() != wanted.pods as usize || running.iter().any(|volume| volume.state != VolumeState::Active) {
            self.fail(format!("{} pods end with these volumes: {volumes:?}", wanted.pods));
        }
        let cluster = self.cluster.lock();
        let last = cluster.status.last_rescale.as_ref();
        if last.is_some_and(|report| report.bytes_moved > 0 && report.actual_seconds == Some(0.0)) {
            self.fail("a rescale says that it moved blocks in no time".into());
        }
        if let Some(id) = volumes.keys().find(|id| cluster.volumes[id].1.is_some()) {
            self.fail(format!("nobody has noticed that volume {id} is gone"));
        }
        for (id, block) in self.catalog.records::<Block>("block/") {
            if !block.copies.iter().all(|volume| volumes.contains_key(volume)) {
                self.fail(format!("block {id} ends with a copy on no member"));
            }
        }
    }
}

impl World {
    /// Changes the cluster, as one event.
    pub fn change<T>(&self, change: impl FnOnce(&mut SimulatedCluster) -> T) -> T {
        let result = change(&mut self.cluster.lock());
        self.watchers.lock().iter().for_each(|watcher| watcher.notify_one());
        self.check();
        result
    }

    pub fn fail(&self, why: String) {
        tracing::error!(why);
        self.broken.lock().get_or_insert(format!("at {} ms, {why}", host::now_millis()));
    }
}

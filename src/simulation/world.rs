//! The state of a run: the catalog, the cluster, and the processes that use them.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::DefaultHasher;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::evidence::Evidence;
use crate::api::{DesiredState, Status};
use crate::host::{VolumeId, simulated};
use crate::model::Medium;
use crate::reconcile::Node;
use crate::store::agent::Agent;
use crate::store::kv::Kv;
use crate::store::kv::memory::Memory;

pub struct World {
    /// The records by which the run is judged.
    pub catalog: Arc<Memory>,
    /// What the processes call. It is `catalog` itself, unless the run is on PostgreSQL.
    pub engine: Arc<dyn Kv>,
    pub cluster: Mutex<SimulatedCluster>,
    /// One for each operator. A `watch` channel would wake them in a random order.
    pub watchers: Mutex<Vec<Arc<Notify>>>,
    /// What each key may hold, by its ETag.
    pub possible: Mutex<BTreeMap<String, Vec<Option<String>>>>,
    pub broken: Mutex<Option<String>>,
    /// Of every change to the catalog, and its time.
    pub trace: Mutex<DefaultHasher>,
    pub folder: tempfile::TempDir,
    pub evidence: Evidence,
}

/// A node and its one volume. Its number names both.
#[derive(Default)]
pub struct Machine {
    pub node: Node,
    pub link: Link,
    pub folder: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// By a fault.
    Destroyed,
    /// At the operator's word.
    Removed,
}

pub struct SimulatedPod {
    pub uid: u64,
    pub machine: usize,
    pub template: u32,
    pub scheduled: bool,
    pub terminating: bool,
    pub eviction_asked: Option<Instant>,
    pub is_evictable: bool,
    pub container: Option<Container>,
}

/// Dropping it kills the agent.
pub struct Container {
    pub process: Process,
    pub agent: Option<Arc<Agent>>,
    pub _kill: DropGuard,
}

pub struct SimulatedClaim {
    pub machine: usize,
    pub terminating: bool,
}

pub struct SimulatedCluster {
    pub wanted: DesiredState,
    /// The user sets, changes and removes a layout.
    pub has_gears: bool,
    pub hpa: Option<String>,
    /// The API server refuses the pod template that the spec asks for.
    pub refuses_template: bool,
    /// No pod gets a node.
    pub is_full: bool,
    /// No pod is created from this ordinal up, and nothing says why.
    pub creates_below: Option<u32>,
    pub status: Status,
    pub size: u32,
    /// The StatefulSet's resource version.
    pub version: u64,
    pub template: u32,
    pub pods: BTreeMap<u32, SimulatedPod>,
    pub claims: BTreeMap<u32, SimulatedClaim>,
    pub machines: Vec<Machine>,
    /// Every volume there has been: its folder, and its fate unless it is still there.
    pub volumes: BTreeMap<VolumeId, (PathBuf, Option<Fate>)>,
    /// The folders of the volumes whose disks have been made to fail.
    pub failed_disks: BTreeSet<PathBuf>,
    /// The block files that a fault has removed or cut short.
    pub spoilt: BTreeSet<PathBuf>,
    pub catalog_link: Link,
    /// In records, as which the simulated catalog counts its size.
    pub catalog_quota: Option<u64>,
    /// Numbers pods and folders.
    pub serial: u64,
}

impl SimulatedCluster {
    pub fn new(wanted: DesiredState, has_gears: bool) -> Self {
        let (status, size, version, template, pods, claims, machines, volumes, catalog_link, serial) =
            Default::default();
        Self {
            wanted,
            has_gears,
            hpa: None,
            refuses_template: false,
            is_full: false,
            creates_below: None,
            status,
            size,
            version,
            template,
            pods,
            claims,
            machines,
            volumes,
            failed_disks: BTreeSet::new(),
            spoilt: BTreeSet::new(),
            catalog_link,
            catalog_quota: None,
            serial,
        }
    }

    pub fn running(&self, ordinal: u32) -> Option<(Process, Weak<Agent>)> {
        let container = self.pods.get(&ordinal)?.container.as_ref()?;
        Some((container.process.clone(), Arc::downgrade(container.agent.as_ref()?)))
    }

    pub fn is_as_wanted(&self) -> bool {
        let is_right = |(&ordinal, pod): (&u32, &SimulatedPod)| {
            let is_there = !pod.terminating && self.running(ordinal).is_some();
            let machine = &self.machines[pod.machine];
            let has_sound_disk = simulated::with(|host| host.read_only.contains(&machine.folder)) != Some(true);
            is_there && pod.template == self.template && machine.node == Node::default() && has_sound_disk
        };
        let pods = self.wanted.pods as usize;
        let claims = self.claims.len();
        let parked = self.status.gear.as_ref().map_or(0, |gear| gear.parked_pods as usize);
        // A pod that is parked before it has joined leaves its empty claim for the next shift up.
        let is_empty = |claim: &SimulatedClaim| {
            !self.machines[claim.machine].folder.join("blocks").read_dir().is_ok_and(|mut files| files.next().is_some())
        };
        let unused = self.claims.range(self.size..).filter(|(_, claim)| self.has_gears && is_empty(claim)).count();
        (self.size, self.pods.len()) == (self.wanted.pods, pods)
            && (claims - unused..=claims).contains(&if self.wanted.medium == Medium::Disk { pods + parked } else { 0 })
            && self.pods.iter().all(is_right)
    }

    /// The machine's volume is as good as gone. What is mounted there next is an empty one.
    pub fn end_volume(&mut self, machine: usize, fate: Fate) {
        let folder = self.machines[machine].folder.clone();
        for (_, ended) in self.volumes.values_mut().filter(|(theirs, _)| *theirs == folder) {
            ended.get_or_insert(fate);
        }
        if fate == Fate::Destroyed {
            self.serial += 1;
            self.machines[machine].folder = folder.with_file_name(self.serial.to_string());
        }
    }

    /// What the API server and the webhook do with an eviction. Returns whether it went through.
    pub fn evict(&mut self, ordinal: u32) -> bool {
        let Some(pod) = self.pods.get_mut(&ordinal) else { return true };
        pod.eviction_asked = Some(Instant::now());
        let goes = pod.is_evictable || pod.terminating || !pod.scheduled;
        if goes {
            self.terminate(ordinal);
        }
        goes
    }

    pub fn terminate(&mut self, ordinal: u32) {
        let Some(pod) = self.pods.get_mut(&ordinal) else { return };
        pod.terminating = true;
        let machine = pod.machine;
        if self.wanted.medium == Medium::Memory {
            self.end_volume(machine, Fate::Removed);
        }
    }
}

/// Until when a node has each trouble.
#[derive(Default)]
pub struct LinkFaults {
    pub cut: Option<Instant>,
    /// It still reaches the catalog, and so still counts as live.
    pub cut_from_agents: Option<Instant>,
    pub slow: Option<Instant>,
}

pub type Link = Arc<Mutex<LinkFaults>>;

#[derive(Clone)]
pub struct Process {
    pub world: Arc<World>,
    pub link: Link,
    pub ended: CancellationToken,
}

//! A StatefulSet's pods and claims, each on a node of its own, and the kubelets that run their agents.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::sync::DropGuard;
use tracing::Instrument;

use super::links::{Link, Process};
use super::{World, millis};
use crate::agent::{Agent, Config};
use crate::model::Medium;
use crate::operator::platform::Node;
use crate::operator::{Status, Wanted};
use crate::plan::VolumeId;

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

pub struct Pod {
    pub uid: u64,
    pub machine: usize,
    pub template: u32,
    pub scheduled: bool,
    pub terminating: bool,
    pub container: Option<Container>,
}

/// Dropping it kills the agent.
pub struct Container {
    pub process: Process,
    pub agent: Option<Arc<Agent>>,
    _kill: DropGuard,
}

pub struct Claim {
    pub machine: usize,
    pub terminating: bool,
}

pub struct Cluster {
    pub wanted: Wanted,
    /// The user sets, changes and removes a layout.
    pub has_gears: bool,
    pub status: Status,
    pub size: u32,
    /// The StatefulSet's resource version.
    pub version: u64,
    pub template: u32,
    pub pods: BTreeMap<u32, Pod>,
    pub claims: BTreeMap<u32, Claim>,
    pub machines: Vec<Machine>,
    /// Every volume there has been: its folder, and its fate unless it is still there.
    pub volumes: BTreeMap<VolumeId, (PathBuf, Option<Fate>)>,
    pub catalog_link: Link,
    /// Numbers pods and folders.
    serial: u64,
}

impl Cluster {
    pub fn new(wanted: Wanted, has_gears: bool) -> Self {
        let (status, size, version, template, pods, claims, machines, volumes, catalog_link, serial) =
            Default::default();
        Self {
            wanted,
            has_gears,
            status,
            size,
            version,
            template,
            pods,
            claims,
            machines,
            volumes,
            catalog_link,
            serial,
        }
    }

    pub fn running(&self, ordinal: u32) -> Option<(Process, Weak<Agent>)> {
        let container = self.pods.get(&ordinal)?.container.as_ref()?;
        Some((container.process.clone(), Arc::downgrade(container.agent.as_ref()?)))
    }

    pub fn is_as_wanted(&self) -> bool {
        let is_right = |(&ordinal, pod): (&u32, &Pod)| {
            let is_there = !pod.terminating && self.running(ordinal).is_some();
            is_there && pod.template == self.template && self.machines[pod.machine].node == Node::default()
        };
        let (pods, claims) = (self.wanted.pods as usize, self.claims.len());
        let parked = self.status.gear.as_ref().map_or(0, |gear| gear.parked_pods as usize);
        // A pod that is parked before it has joined leaves its empty claim for the next shift up.
        let is_empty = |claim: &Claim| {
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

    pub fn terminate(&mut self, ordinal: u32) {
        let Some(pod) = self.pods.get_mut(&ordinal) else { return };
        pod.terminating = true;
        let machine = pod.machine;
        if self.wanted.medium == Medium::Memory {
            self.end_volume(machine, Fate::Removed);
        }
    }

    fn create(&mut self, world: &World, ordinal: u32) {
        self.serial += 1;
        let machine = self.claims.get(&ordinal).map_or(self.machines.len(), |claim| claim.machine);
        if machine == self.machines.len() {
            self.machines
                .push(Machine { folder: world.folder.path().join(self.serial.to_string()), ..Machine::default() });
        }
        if self.wanted.medium == Medium::Disk {
            self.claims.entry(ordinal).or_insert(Claim { machine, terminating: false });
        }
        let (uid, template, scheduled) = (self.serial, self.template, self.machines[machine].node == Node::default());
        self.pods.insert(ordinal, Pod { uid, machine, template, scheduled, terminating: false, container: None });
    }

    /// Takes one step for the ordinal. Returns whether anyone would be told.
    fn step(&mut self, world: &Arc<World>, ordinal: u32) -> bool {
        let claim_is_going = self.claims.get(&ordinal).is_some_and(|claim| claim.terminating);
        let Some(pod) = self.pods.get_mut(&ordinal) else {
            if claim_is_going {
                self.claims.remove(&ordinal);
            } else if ordinal < self.size {
                self.create(world, ordinal);
            }
            return claim_is_going || ordinal < self.size;
        };
        let machine = &self.machines[pod.machine];
        if ordinal >= self.size && !pod.terminating {
            self.terminate(ordinal);
        } else if pod.terminating && !(pod.scheduled && machine.node.is_down) {
            if let Some(Container { agent: Some(agent), _kill: kill, .. }) = pod.container.take() {
                tokio::spawn(async move {
                    agent.leave().await;
                    drop(kill);
                });
            }
            self.pods.remove(&ordinal);
        } else if !pod.scheduled && machine.node == Node::default() {
            pod.scheduled = true;
        } else if pod.scheduled && !machine.node.is_down && pod.container.is_none() {
            let (process, ip) =
                (Process::new(world, machine.link.clone()), Ipv4Addr::new(127, 0, 0, ordinal as u8).into());
            let (folder, size, node) = (machine.folder.clone(), self.wanted.volume_size.0, pod.machine.to_string());
            let config = Config { folder, size, ordinal, ip, node, zone: String::new(), pod: pod.uid.to_string() };
            tokio::spawn(start(process.clone(), config).instrument(tracing::info_span!(parent: None, "pod", ordinal)));
            pod.container = Some(Container { _kill: process.ended.clone().drop_guard(), process, agent: None });
        } else {
            return false;
        }
        true
    }
}

async fn start(process: Process, config: Config) {
    let ((catalog, tls), ordinal) = (process.connect(), config.ordinal);
    // Nothing connects to it.
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let Some(started) = process.ended.run_until_cancelled(Agent::start(config, catalog, tls, listener)).await else {
        return;
    };
    if process.ended.is_cancelled() {
        return;
    }
    let agent = started.inspect_err(|error| tracing::info!("could not start: {error:#}")).ok().map(Arc::new);
    let (watched, world) = (agent.as_ref().map(Arc::downgrade), &process.world);
    let is_current =
        |pod: &&mut Pod| pod.container.as_ref().is_some_and(|container| container.process.ended == process.ended);
    world.change(|cluster| {
        if let Some(pod) = cluster.pods.get_mut(&ordinal).filter(is_current) {
            pod.container =
                pod.container.take().filter(|_| agent.is_some()).map(|container| Container { agent, ..container });
        }
    });
    // An agent that halts exits.
    while let Some(has_halted) =
        watched.as_ref().and_then(Weak::upgrade).map(|agent| futures::FutureExt::now_or_never(agent.halted()))
    {
        if has_halted.is_some() {
            return world.change(|cluster| {
                cluster.pods.get_mut(&ordinal).filter(is_current).into_iter().for_each(|pod| pod.container = None)
            });
        }
        sleep(millis(2000..3000)).await;
    }
}

pub async fn run(world: Arc<World>) {
    loop {
        sleep(millis(50..700)).await;
        let has_changed = {
            let mut cluster = world.cluster.lock();
            let last = cluster.pods.keys().chain(cluster.claims.keys()).copied().fold(cluster.size, u32::max);
            (0..=last).filter(|&ordinal| cluster.step(&world, ordinal)).count() > 0
        };
        if has_changed {
            world.change(|_| ());
        }
    }
}

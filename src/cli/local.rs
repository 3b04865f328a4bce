//! One machine as a store's platform: a folder stands in for the API server and the claims.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::control::{Change, State};
use super::pods::Pods;
use crate::agent::rescue::Rescue;
use crate::agent::{AGENT_NAME, Connection, Tls, write_durably};
use crate::catalog::{Authority, Catalog, Credentials, Embedded, Etcd};
use crate::operator::{
    BalanceRequest, Claim, Deletion, Event, Gauges, NeedsPerson, Observed, Pilot, Platform, Pod, Spec, Status,
};
use crate::plan::Id;
use crate::rescale::gate::Pass;
use crate::s3::{Keyring, Keys};

const FORMAT: u32 = 1;
const STATE: &str = "store.json";
const CATALOG: &str = "catalog.redb";
const CLAIM: &str = "claim";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Saved {
    format: u32,
    spec: Spec,
    generation: i64,
    /// What the spec file said last time. `scale` holds across restarts until that changes.
    file_replicas: u32,
    size: u32,
    generated_keys: (String, String),
}

/// For benchmarks: a real etcd, and agents that are processes of their own.
#[derive(Clone, Default, clap::Args)]
pub struct Rig {
    #[arg(long, hide = true, requires = "launcher")]
    etcd: Option<String>,
    #[arg(long, hide = true, requires = "etcd")]
    launcher: Option<PathBuf>,
}

/// A store on this machine.
pub struct Local {
    pub pods: Arc<Pods>,
    pub catalog: Catalog,
    pub tls: Tls,
    pub generated_keys: Keys,
    pub status: watch::Sender<Status>,
    folder: PathBuf,
    saved: Mutex<Saved>,
    balance: Mutex<Option<BalanceRequest>>,
    wake: Notify,
    _lock: File,
}

pub fn credentials(folder: &Path) -> std::io::Result<Credentials> {
    Credentials::read(&folder.join("tls"))
}

fn ensure_credentials(folder: &Path) -> anyhow::Result<Credentials> {
    if !folder.join("tls/tls.key").exists() {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder.join("tls"))?;
        for (name, pem) in Authority::generate("elasticstore dev CA")?.issue("agent", vec![AGENT_NAME.into()])?.files()
        {
            write_durably(&folder.join("tls").join(name), pem.as_bytes())?;
        }
    }
    Ok(credentials(folder)?)
}

fn load(folder: &Path, spec: Spec) -> anyhow::Result<Saved> {
    let json = match fs::read(folder.join(STATE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let Keys { access_key, secret_key, .. } = Keys::generate();
            return Ok(Saved {
                format: FORMAT,
                file_replicas: spec.replicas,
                spec,
                generation: 1,
                size: 0,
                generated_keys: (access_key, secret_key),
            });
        }
        json => json?,
    };
    let old: Saved = serde_json::from_slice(&json).with_context(|| format!("{STATE} is damaged"))?;
    ensure!(old.format == FORMAT, "it has format {}, which only a newer release can open", old.format);
    ensure!(
        old.spec.storage.medium == spec.storage.medium,
        "it holds a store with another spec.storage.medium, which cannot be changed; restore it, or use another folder"
    );
    let is_kept = spec.replicas == old.file_replicas && old.spec.replicas >= spec.replication_factor;
    let replicas = if is_kept { old.spec.replicas } else { spec.replicas };
    Ok(Saved { file_replicas: spec.replicas, spec: Spec { replicas, ..spec }, generation: old.generation + 1, ..old })
}

fn lock(folder: &Path) -> anyhow::Result<File> {
    let lock = File::create(folder.join("lock"))?;
    lock.try_lock().ok().context("another `elasticstore dev` is using it")?;
    Ok(lock)
}

/// Stands in for the pods of a store that is not running, until the lock is dropped.
pub async fn rescue(folder: &Path) -> anyhow::Result<(File, Vec<(u32, Connection)>)> {
    let open = async {
        ensure!(folder.join(STATE).exists(), "it holds no store");
        let (lock, catalog) = (lock(folder)?, Catalog::new(Arc::new(Embedded::open(&folder.join(CATALOG))?)));
        ensure!(
            catalog.settings().await?.is_none(),
            "its catalog is not empty; to replace it, first move {CATALOG} away"
        );
        let mut connections = Vec::new();
        for entry in fs::read_dir(folder.join("volumes"))? {
            let folder = entry?.path();
            let Some(ordinal) = folder.file_name().and_then(|name| name.to_str()?.parse().ok()) else { continue };
            let (ours, theirs) = tokio::io::duplex(64 << 10);
            tokio::spawn(Rescue { catalog: catalog.clone(), folder, ordinal, pod: String::new() }.converse(theirs));
            connections.push((ordinal, Box::new(ours) as Connection));
        }
        Ok((lock, connections))
    };
    open.await.with_context(|| format!("cannot use {}", folder.display()))
}

impl Local {
    /// Opens the store in `folder`, or creates one. Without `keys` it uses those that it generated.
    pub fn open(folder: &Path, spec: Spec, keys: Option<Keyring>, rig: Rig) -> anyhow::Result<Arc<Self>> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder.join("volumes"))?;
        let lock = lock(folder)?;
        let (saved, credentials) = (load(folder, spec)?, ensure_credentials(folder)?);
        let catalog = Catalog::new(match rig.etcd {
            Some(endpoint) => Arc::new(Etcd::new(&[endpoint], "/", &credentials)?),
            None => Arc::new(Embedded::open(&folder.join(CATALOG))?),
        });
        let (access_key, secret_key) = saved.generated_keys.clone();
        let (tls, generated_keys) = (Tls::new(&credentials)?, Keys::new(access_key, secret_key));
        let keys = keys.unwrap_or_else(|| Keyring::of(vec![generated_keys.clone()]));
        let pods = Pods::new(catalog.clone(), tls.clone(), keys, saved.spec.s3.domain.clone(), rig.launcher);
        let status = watch::Sender::new(Status { observed_generation: -1, ..Status::default() });
        let local = Self {
            pods,
            catalog,
            tls,
            generated_keys,
            status,
            folder: folder.into(),
            saved: saved.into(),
            balance: Mutex::default(),
            wake: Notify::new(),
            _lock: lock,
        };
        local.save(|_| Ok(()))?;
        Ok(Arc::new(local))
    }

    /// Steers the store until the handle is dropped.
    pub fn steer(
        self: &Arc<Self>,
        gauges: Arc<Gauges>,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> AbortOnDropHandle<()> {
        let machine = Machine {
            local: self.clone(),
            generation: 0,
            stopping: BTreeMap::new(),
            tasks: JoinSet::new(),
            on_event: Box::new(on_event),
        };
        AbortOnDropHandle::new(tokio::spawn(async move { Pilot::new(machine, Status::default(), gauges).run().await }))
    }

    /// Returns once all its pods serve, or fails with what stops them.
    pub async fn started(&self) -> anyhow::Result<()> {
        let is_up = |status: &Status| status.is("Available") && status.phase != crate::operator::Phase::Starting;
        let status = self.status.subscribe().wait_for(|status| is_up(status) || status.is("Stalled")).await?.clone();
        ensure!(is_up(&status), "{}", status.message);
        Ok(())
    }

    pub fn state(&self) -> State {
        let Saved { spec, generation, .. } = self.saved.lock().clone();
        State { spec, generation, status: self.status.borrow().clone(), balance: *self.balance.lock() }
    }

    pub fn change(&self, change: Change) -> anyhow::Result<()> {
        match change {
            Change::Balance(request) => *self.balance.lock() = request,
            Change::Deadline(deadline) => self.save(|saved| {
                (saved.spec.rescale.deadline, saved.generation) = (Some(deadline), saved.generation + 1);
                Ok(saved.spec.wanted().map(drop)?)
            })?,
        }
        self.wake.notify_one();
        Ok(())
    }

    pub fn scale(&self, replicas: u32) -> anyhow::Result<()> {
        self.save(|saved| {
            saved.generation += i64::from(saved.spec.replicas != replicas);
            saved.spec.replicas = replicas;
            Ok(saved.spec.wanted().map(drop)?)
        })?;
        self.wake.notify_one();
        Ok(())
    }

    fn save(&self, change: impl FnOnce(&mut Saved) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let mut saved = self.saved.lock();
        let mut next = saved.clone();
        change(&mut next)?;
        write_durably(&self.folder.join(STATE), &serde_json::to_vec_pretty(&next)?)?;
        *saved = next;
        Ok(())
    }

    fn volume(&self, ordinal: u32) -> PathBuf {
        self.folder.join(format!("volumes/{ordinal}"))
    }
}

struct Machine {
    local: Arc<Local>,
    generation: i64,
    /// Pods that are finishing their requests, and the tasks that wait for them.
    stopping: BTreeMap<u32, Pod>,
    tasks: JoinSet<Vec<u32>>,
    on_event: Box<dyn Fn(Event) + Send + Sync>,
}

impl Machine {
    fn claims(&self) -> anyhow::Result<BTreeMap<u32, Claim>> {
        let mut claims = BTreeMap::new();
        for entry in fs::read_dir(self.local.folder.join("volumes"))? {
            let path = entry?.path();
            if let (Some(ordinal), Ok(uid)) =
                (path.file_name().and_then(|name| name.to_str()?.parse().ok()), fs::read_to_string(path.join(CLAIM)))
            {
                claims.insert(
                    ordinal,
                    Claim { uid, bound: true, terminating: self.stopping.contains_key(&ordinal), outdated: false },
                );
            }
        }
        Ok(claims)
    }

    async fn start(&self, ordinal: u32, size: u64) -> anyhow::Result<()> {
        let folder = self.local.volume(ordinal);
        if !folder.join(CLAIM).exists() {
            fs::create_dir_all(&folder)?;
            write_durably(&folder.join(CLAIM), Id::<'-'>::random().to_string().as_bytes())?;
        }
        self.local.pods.start(ordinal, folder, size).await
    }

    fn resize(&self, pods: u32) -> anyhow::Result<()> {
        self.local.save(|saved| {
            saved.size = pods;
            Ok(())
        })
    }
}

#[async_trait]
impl Platform for Machine {
    async fn observe(&mut self) -> anyhow::Result<Observed> {
        let Saved { spec, generation, size, .. } = self.local.saved.lock().clone();
        let (wanted, running) = (spec.wanted()?, self.local.pods.observe());
        self.generation = generation;
        // An agent waits for the store to exist in the catalog, and that is up to whoever called us.
        if running.len() < size as usize && self.local.catalog.settings().await?.is_some() {
            for ordinal in (0..size).filter(|ordinal| !running.contains_key(ordinal)) {
                self.start(ordinal, wanted.volume_size.0).await.map_err(|error| NeedsPerson(format!("{error:#}")))?;
            }
        }
        Ok(Observed {
            wanted,
            size,
            hpa: None,
            balance: *self.local.balance.lock(),
            claims: self.claims()?,
            pods: self.stopping.clone().into_iter().chain(self.local.pods.observe()).collect(),
        })
    }

    async fn connect(&mut self) -> anyhow::Result<(Catalog, Tls)> {
        Ok((self.local.catalog.clone(), self.local.tls.clone()))
    }

    /// The folder's lock already keeps out any other leader.
    async fn take_over(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    async fn grow(&mut self, pods: u32) -> anyhow::Result<()> {
        self.resize(pods)
    }

    async fn shrink(&mut self, pass: Pass) -> anyhow::Result<bool> {
        self.resize(pass.pods())?;
        let going = self.local.pods.observe().split_off(&pass.pods());
        let (ordinals, stop) = (going.keys().copied().collect(), self.local.pods.stop_from(pass.pods()));
        self.stopping.extend(going.into_iter().map(|(ordinal, pod)| (ordinal, Pod { terminating: true, ..pod })));
        self.tasks.spawn(futures::FutureExt::map(stop, |()| ordinals));
        Ok(true)
    }

    async fn delete_claim(&mut self, ordinal: u32) -> anyhow::Result<()> {
        // As on a cluster, a claim outlasts its pod.
        self.local.pods.kill(ordinal);
        // Renamed first, so that a crash leaves no half of a volume to be mounted again.
        let (volume, released) = (self.local.volume(ordinal), self.local.folder.join("released"));
        let delete = move || {
            fs::create_dir_all(&released)?;
            fs::rename(volume, released.join(Id::<'-'>::random().to_string()))?;
            fs::remove_dir_all(released)
        };
        Ok(tokio::task::spawn_blocking(delete).await??)
    }

    async fn delete_pod(&mut self, ordinal: u32, _: Deletion) -> anyhow::Result<bool> {
        self.local.pods.kill(ordinal);
        Ok(true)
    }

    async fn ask_for(&mut self, pods: u32) -> anyhow::Result<bool> {
        self.local.scale(pods).map(|()| true)
    }

    async fn publish(&mut self, status: Status) -> anyhow::Result<()> {
        self.local.status.send_modify(|before| *before = status.following(before, self.generation));
        Ok(())
    }

    async fn record(&mut self, event: Event) {
        (self.on_event)(event);
    }

    async fn changed(&mut self) {
        tokio::select! {
            () = self.local.wake.notified() => {}
            Some(Ok(ordinals)) = self.tasks.join_next() => self.stopping.retain(|ordinal, _| !ordinals.contains(ordinal)),
        }
    }
}

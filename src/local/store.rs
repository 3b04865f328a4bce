//! The store's folder, and the spec that is saved in it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use super::catalog::{self, URI_VARIABLE};
use super::messages::{SpecChange, StoreState};
use super::pods::Pods;
use crate::api::{AVAILABLE, BalanceRequest, DEGRADED, Phase, STALLED, Spec, Status};
use crate::host::write_durably;
use crate::store::agent::RecoveryMode;
use crate::store::catalog::Catalog;
use crate::store::kv::Etcd;
use crate::store::net::{AGENT_NAME, Authority, Credentials, Tls};
use crate::store::rpc::Connection;
use crate::store::s3::{EndpointSettings, Keyring, Keys};

const FORMAT: u32 = 1;
/// An earlier release must refuse such a folder, since it would look for the catalog in a file.
const FORMAT_WITH_POSTGRES: u32 = 2;
const STATE: &str = "store.json";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Saved {
    format: u32,
    pub(super) spec: Spec,
    pub(super) generation: i64,
    /// What the spec file said last time. `scale` holds across restarts until that changes.
    file_replicas: u32,
    pub(super) size: u32,
    generated_keys: (String, String),
    #[serde(default, skip_serializing_if = "Option::is_none")]
    postgres_schema: Option<String>,
}

/// For benchmarks: a real etcd or a given schema, and agents that are processes of their own.
#[derive(Clone, Default, clap::Args)]
pub struct BenchmarkRig {
    #[arg(long, hide = true, requires = "launcher")]
    etcd: Option<String>,
    #[arg(long, hide = true, requires = "postgres")]
    schema: Option<String>,
    #[arg(long, hide = true)]
    launcher: Option<PathBuf>,
}

/// A store on this machine.
pub struct LocalStore {
    pub pods: Arc<Pods>,
    pub catalog: Catalog,
    pub tls: Tls,
    pub generated_keys: Keys,
    pub status: watch::Sender<Status>,
    pub(super) folder: PathBuf,
    pub(super) saved: Mutex<Saved>,
    pub(super) balance: Mutex<Option<BalanceRequest>>,
    pub(super) wake: Notify,
    _lock: File,
}

pub fn folder_credentials(folder: &Path) -> std::io::Result<Credentials> {
    Credentials::read(&folder.join("tls"))
}

/// What stands in for a Secret: a folder with a file for each of its fields.
pub fn secret_folder(folder: &Path, name: &str) -> PathBuf {
    folder.join("secrets").join(name)
}

fn read_saved(folder: &Path) -> anyhow::Result<Saved> {
    let json = fs::read(folder.join(STATE)).with_context(|| format!("{} holds no store", folder.display()))?;
    serde_json::from_slice(&json).with_context(|| format!("{STATE} is damaged"))
}

/// The spec that the store last ran with.
pub fn saved_spec(folder: &Path) -> anyhow::Result<Spec> {
    Ok(read_saved(folder)?.spec)
}

fn ensure_credentials(folder: &Path) -> anyhow::Result<Credentials> {
    if !folder.join("tls/tls.key").exists() {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder.join("tls"))?;
        for (name, pem) in Authority::generate("elasticstore dev CA")?.issue("agent", vec![AGENT_NAME.into()])?.files()
        {
            write_durably(&folder.join("tls").join(name), pem.as_bytes())?;
        }
    }
    Ok(folder_credentials(folder)?)
}

/// `new_schema` is used only if the folder has no store yet.
fn load(folder: &Path, spec: Spec, new_schema: Option<String>) -> anyhow::Result<Saved> {
    let json = match fs::read(folder.join(STATE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let Keys { access_key, secret_key, .. } = Keys::generate();
            return Ok(Saved {
                format: if new_schema.is_some() { FORMAT_WITH_POSTGRES } else { FORMAT },
                postgres_schema: new_schema,
                file_replicas: spec.size(),
                spec: Spec { replicas: Some(spec.size()), ..spec },
                generation: 1,
                size: 0,
                generated_keys: (access_key, secret_key),
            });
        }
        json => json?,
    };
    let old: Saved = serde_json::from_slice(&json).with_context(|| format!("{STATE} is damaged"))?;
    ensure!(
        [FORMAT, FORMAT_WITH_POSTGRES].contains(&old.format),
        "it has format {}, which only a newer release can open",
        old.format
    );
    ensure!(
        old.spec.storage.medium == spec.storage.medium,
        "it holds a store with another spec.storage.medium, which cannot be changed; restore it, or use another folder"
    );
    let file_replicas = spec.replicas.unwrap_or(old.file_replicas);
    let is_kept = file_replicas == old.file_replicas && !(1..spec.replication_factor).contains(&old.spec.size());
    let replicas = Some(if is_kept { old.spec.size() } else { spec.size() });
    Ok(Saved { file_replicas, spec: Spec { replicas, ..spec }, generation: old.generation + 1, ..old })
}

fn lock(folder: &Path) -> anyhow::Result<File> {
    let lock = File::create(folder.join("lock"))?;
    lock.try_lock().ok().context("another `elasticstore dev` is using it")?;
    Ok(lock)
}

/// A store that is not running, and cannot be started until this is dropped.
pub struct StoppedStore {
    folder: PathBuf,
    catalog: Catalog,
    postgres_schema: Option<String>,
    lock: File,
}

impl StoppedStore {
    pub async fn open(folder: &Path) -> anyhow::Result<Self> {
        let open = async {
            ensure!(folder.join(STATE).exists(), "it holds no store");
            let lock = lock(folder)?;
            let Saved { postgres_schema, .. } = read_saved(folder)?;
            let uri = postgres_schema.as_ref().and_then(|_| std::env::var(URI_VARIABLE).ok());
            let catalog = catalog::open(folder, postgres_schema.as_deref(), uri.as_deref()).await?;
            Ok(Self { folder: folder.into(), catalog, postgres_schema, lock })
        };
        open.await.with_context(|| format!("cannot use {}", folder.display()))
    }

    /// Stands in for its pods, as they wait for their catalog.
    pub fn connections(&self) -> anyhow::Result<Vec<(u32, Connection)>> {
        let volumes = self.folder.join("volumes");
        let mut connections = Vec::new();
        for entry in fs::read_dir(&volumes).with_context(|| format!("cannot read {}", volumes.display()))? {
            let folder = entry?.path();
            let Some(ordinal) = folder.file_name().and_then(|name| name.to_str()?.parse().ok()) else { continue };
            let (ours, theirs) = tokio::io::duplex(64 << 10);
            let pod = RecoveryMode { catalog: self.catalog.clone(), folder, ordinal, pod: String::new() };
            tokio::spawn(pod.serve_connection(theirs));
            connections.push((ordinal, Box::new(ours) as Connection));
        }
        Ok(connections)
    }
}

/// Stands in for the pods of a stopped store whose catalog is empty, until the lock is dropped.
pub async fn recovery_connections(folder: &Path) -> anyhow::Result<(File, Vec<(u32, Connection)>)> {
    let store = StoppedStore::open(folder).await?;
    let remedy = match &store.postgres_schema {
        Some(schema) => format!("run DROP SCHEMA {schema} CASCADE"),
        None => format!("move {} away", catalog::FILE),
    };
    ensure!(
        store.catalog.settings().await?.is_none(),
        "cannot use {}: its catalog is not empty; to replace it, first {remedy}",
        folder.display()
    );
    let connections = store.connections()?;
    Ok((store.lock, connections))
}

impl LocalStore {
    /// Opens the store in `folder`, or creates one. Without `keys` it uses those that it generated.
    pub async fn open(
        folder: &Path,
        spec: Spec,
        keys: Option<Keyring>,
        postgres: Option<&str>,
        rig: BenchmarkRig,
    ) -> anyhow::Result<Arc<Self>> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder.join("volumes"))?;
        let lock = lock(folder)?;
        let new_schema = postgres.map(|_| rig.schema.unwrap_or_else(catalog::new_schema));
        let saved = load(folder, spec, new_schema)?;
        let credentials = ensure_credentials(folder)?;
        let catalog = match rig.etcd {
            Some(endpoint) => Catalog::new(Arc::new(Etcd::new(&[endpoint], "/", &credentials)?)),
            None => catalog::open(folder, saved.postgres_schema.as_deref(), postgres).await?,
        };
        let (access_key, secret_key) = saved.generated_keys.clone();
        let tls = Tls::new(&credentials)?;
        let generated_keys = Keys::new(access_key, secret_key);
        let keys = keys.unwrap_or_else(|| Keyring::of(vec![generated_keys.clone()]));
        let s3 = EndpointSettings {
            domain: saved.spec.s3.domain.clone(),
            signature_v2: saved.spec.s3.signature_v2.unwrap_or(true),
        };
        let pods = Pods::new(catalog.clone(), tls.clone(), keys, s3, rig.launcher);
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

    /// Returns once all its pods serve, or fails with what stops them.
    pub async fn started(&self) -> anyhow::Result<()> {
        // A full store must run too, so that objects can be deleted.
        let is_up = |status: &Status| {
            let serves = status.is(AVAILABLE) && status.phase != Phase::Starting;
            serves || status.only_refuses_writes() || status.phase == Phase::Stopped
        };
        let status = self.status.subscribe().wait_for(|status| is_up(status) || status.is(STALLED)).await?.clone();
        // A store that has lost some objects must run, to serve the others and to give those up.
        let serves_the_rest = status.is(DEGRADED) && status.is(AVAILABLE);
        let has_failed = status.is(STALLED) && status.phase != Phase::Refused && !serves_the_rest;
        ensure!(is_up(&status) && !has_failed, "{}", status.message);
        Ok(())
    }

    pub fn state(&self) -> StoreState {
        let Saved { spec, generation, .. } = self.saved.lock().clone();
        StoreState { spec, generation, status: self.status.borrow().clone(), balance: *self.balance.lock() }
    }

    pub fn change(&self, change: SpecChange) -> anyhow::Result<()> {
        match change {
            SpecChange::Balance(request) => *self.balance.lock() = request,
            SpecChange::Deadline(deadline) => self.save(|saved| {
                saved.spec.rescale.deadline = Some(deadline);
                saved.generation += 1;
                Ok(saved.spec.wanted().map(drop)?)
            })?,
        }
        self.wake.notify_one();
        Ok(())
    }

    pub fn scale(&self, replicas: u32) -> anyhow::Result<()> {
        self.save(|saved| {
            saved.generation += i64::from(saved.spec.size() != replicas);
            saved.spec.replicas = Some(replicas);
            Ok(saved.spec.wanted().map(drop)?)
        })?;
        self.wake.notify_one();
        Ok(())
    }

    pub(super) fn save(&self, change: impl FnOnce(&mut Saved) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let mut saved = self.saved.lock();
        let mut next = saved.clone();
        change(&mut next)?;
        write_durably(&self.folder.join(STATE), &serde_json::to_vec_pretty(&next)?)?;
        *saved = next;
        Ok(())
    }

    pub(super) fn backup_secret(&self) -> Option<PathBuf> {
        let saved = self.saved.lock();
        Some(secret_folder(&self.folder, &saved.spec.repair.backup_to.as_ref()?.credentials_secret))
    }

    pub(super) fn volume(&self, ordinal: u32) -> PathBuf {
        self.folder.join(format!("volumes/{ordinal}"))
    }
}

//! What a pod answers while its catalog is empty or rolled back, so that `restore` or `recover` can mend that.
//! It has the framing of the agent protocol, and changes nothing on the volume.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use bytes::BufMut;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{backup_files, mark_file};
use crate::host::{Id, VolumeId, off_thread};
use crate::store::catalog::{
    Catalog, Change, Epoch, FoundVolume, NEWEST_FORMAT, Recoverer, RestoredRecord, Restorer, Settings, VolumeRecord,
    VolumeState,
};
use crate::store::fault::Fault;
use crate::store::net::framing;
use crate::store::volume::{HoleLists, Label, block_files, can_punch, read_at};

/// A whole number of an inventory's twelve-byte entries.
const PAGE: usize = 3 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RecoveryRequest {
    /// Answers with a [`VolumeDescription`], or with nothing if the volume was never formatted.
    Describe,
    /// These three answer with the next bytes as payload, and with none at the end.
    Inventory {
        offset: usize,
    },
    /// The holes of each copy that has any, in JSON.
    Holes {
        offset: usize,
    },
    Backup {
        offset: usize,
        /// Which of the volume's backups, if not the newest.
        #[serde(default)]
        taken: Option<i64>,
    },
    Begin,
    Write {
        page: Vec<RestoredRecord>,
    },
    /// Answers with a `CatalogState`.
    State,
    /// Answers with a [`CatalogDescription`], and changes nothing.
    DescribeCatalog,
    /// Begins a recovery, and answers with the store's settings. `Amend` must follow it.
    Suspend,
    /// Answers whether the catalog knows none of these, which are all of the store's volumes.
    KnowsNoneOf {
        volumes: Vec<VolumeId>,
    },
    /// As `Suspend`, on those grounds.
    SuspendIfAllAreUnknown {
        volumes: Vec<VolumeId>,
    },
    /// Answers with the next records as payload, in JSON.
    Records {
        after: String,
    },
    Amend {
        changes: Vec<Change>,
    },
}

#[derive(Serialize, Deserialize)]
pub struct VolumeDescription {
    pub volume: FoundVolume,
    /// When the newest backup on the volume was taken.
    pub backup: Option<i64>,
    /// The same for its others. An older agent keeps none.
    #[serde(default)]
    pub older_backups: Vec<i64>,
    /// Whether the agent holds unknown blocks after a restore. An older one deletes them at once.
    #[serde(default)]
    pub holds: bool,
    /// Whether the agent answers [`RecoveryRequest::Holes`]. An older one does not open a volume that has any.
    #[serde(default)]
    pub lists_holes: bool,
}

#[derive(Serialize, Deserialize)]
pub struct CatalogDescription {
    pub settings: Option<Settings>,
    pub is_backed_up_by_its_server: bool,
}

#[derive(Clone)]
pub struct RecoveryMode {
    pub catalog: Catalog,
    pub folder: PathBuf,
    pub ordinal: u32,
    pub pod: String,
}

#[derive(Default)]
struct Session {
    inventory: Vec<u8>,
    /// `None` until the caller has asked for them.
    holes: Option<Vec<u8>>,
    restorer: Option<Restorer>,
    recoverer: Option<Recoverer>,
}

impl Session {
    fn recoverer(&self) -> anyhow::Result<&Recoverer> {
        self.recoverer.as_ref().context("no recovery has begun")
    }
}

impl RecoveryMode {
    pub async fn serve_connection(self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut session = Session::default();
        loop {
            let (request, len): (Value, _) = framing::receive(&mut stream).await?;
            framing::receive_payload(&mut stream, len).await?;
            let Ok(request) = serde_json::from_value(request) else {
                // Callers keep their connections, and this one would go on refusing after the agent has started.
                let refusal = Err::<(), _>(Fault::Failed("the pod is waiting for its catalog".into()));
                return framing::send(&mut stream, &refusal, &[]).await;
            };
            let (header, payload) = match self.answer(request, &mut session).await {
                Ok((header, payload)) => (Ok(header), payload),
                Err(error) => (Err(Fault::Failed(format!("{error:#}"))), Vec::new()),
            };
            framing::send(&mut stream, &header, &payload).await?;
        }
    }

    async fn answer(&self, request: RecoveryRequest, session: &mut Session) -> anyhow::Result<(Value, Vec<u8>)> {
        let payload = match request {
            RecoveryRequest::Describe => {
                let recovery = self.clone();
                let description;
                (description, session.inventory) = off_thread(move || recovery.describe()).await??;
                return Ok((json!(description), Vec::new()));
            }
            RecoveryRequest::Inventory { offset } => {
                // A command that knows no holes would bring back objects whose bytes are gone.
                ensure!(
                    session.holes.is_some() || HoleLists::of(&self.folder).blocks()?.is_empty(),
                    "the volume has holes, which this `elasticstore` command does not know; use the store's release"
                );
                session.inventory.iter().skip(offset).take(PAGE).copied().collect()
            }
            RecoveryRequest::Holes { offset } => {
                if offset == 0 {
                    let lists = HoleLists::of(&self.folder);
                    session.holes = Some(serde_json::to_vec(&Vec::from_iter(off_thread(move || lists.all()).await??))?);
                }
                session.holes.as_deref().unwrap_or_default().iter().skip(offset).take(PAGE).copied().collect()
            }
            RecoveryRequest::Backup { offset, taken } => {
                let recovery = self.clone();
                off_thread(move || recovery.read_backup(offset, taken)).await??
            }
            RecoveryRequest::Begin => {
                session.restorer = Some(Restorer::begin(&self.catalog).await?);
                Vec::new()
            }
            RecoveryRequest::Write { page } => {
                session.restorer.as_ref().context("no restore has begun")?.write(page).await?;
                Vec::new()
            }
            RecoveryRequest::State => return Ok((json!(self.catalog.state().await?), Vec::new())),
            RecoveryRequest::DescribeCatalog => {
                let settings = self.catalog.settings_to_recover().await?;
                let is_backed_up_by_its_server = self.catalog.is_backed_up_by_its_server();
                return Ok((json!(CatalogDescription { settings, is_backed_up_by_its_server }), Vec::new()));
            }
            RecoveryRequest::Suspend => {
                let recoverer = session.recoverer.insert(Recoverer::begin(&self.catalog).await?);
                return Ok((json!(recoverer.settings), Vec::new()));
            }
            RecoveryRequest::KnowsNoneOf { volumes } => {
                return Ok((json!(self.catalog.knows_none_of(&volumes).await?), Vec::new()));
            }
            RecoveryRequest::SuspendIfAllAreUnknown { volumes } => {
                let recoverer = Recoverer::begin_if_all_are_unknown(&self.catalog, &volumes).await?;
                return Ok((json!(session.recoverer.insert(recoverer).settings), Vec::new()));
            }
            RecoveryRequest::Records { after } => serde_json::to_vec(&self.catalog.records_after(&after).await?)?,
            RecoveryRequest::Amend { changes } => {
                session.recoverer()?.commit(changes).await?;
                Vec::new()
            }
        };
        Ok((Value::Null, payload))
    }

    fn read_backup(self, offset: usize, taken: Option<i64>) -> anyhow::Result<Vec<u8>> {
        let is_meant = |name: &&str| taken.is_none() || backup_files::taken(&self.folder, name) == taken;
        let name = backup_files::ALL.into_iter().find(is_meant).context("the volume has no such backup")?;
        let file = File::open(self.folder.join(name))?;
        let len = (file.metadata()?.len() as usize).saturating_sub(offset).min(PAGE);
        Ok(read_at(&file, offset as u64, len)?.into())
    }

    fn describe(self) -> anyhow::Result<(Option<VolumeDescription>, Vec<u8>)> {
        let Some(Label { id, store, epoch, .. }) = Label::read(&self.folder)? else { return Ok((None, Vec::new())) };
        let mut inventory = Vec::new();
        for (block, len) in block_files(&self.folder)? {
            inventory.put_u64(block.0);
            inventory.put_u32(len);
        }
        // The agent fills in the rest when it joins.
        let record = VolumeRecord {
            state: VolumeState::Active,
            ordinal: self.ordinal,
            capacity: 0,
            node: String::new(),
            zone: String::new(),
            address: (Ipv4Addr::LOCALHOST, 0).into(),
            pod: self.pod,
            claim: None,
            session: Id::default(),
            holes: can_punch(&self.folder),
            // Otherwise it would pass for an agent that does not count objects, and all would be counted again.
            format: Some(NEWEST_FORMAT),
        };
        // The restored catalog starts in a new epoch, so that it is not taken for one that was rolled back.
        let epoch = Epoch(epoch.0.max(mark_file::read(&self.folder, id).epoch).saturating_add(1));
        let volume = FoundVolume { id, store, epoch, record, files: Default::default(), holes: Default::default() };
        let [backup, older @ ..] = backup_files::ALL.map(|name| backup_files::taken(&self.folder, name));
        let older_backups = older.into_iter().flatten().collect();
        Ok((Some(VolumeDescription { volume, backup, older_backups, holds: true, lists_holes: true }), inventory))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::agent::testing::Rig;
    use crate::store::rpc;

    #[tokio::test]
    async fn a_call_that_came_too_early_does_not_leave_a_connection_that_refuses_for_ever() {
        let rig = Rig::new(0, 1).await;
        let (mut ours, theirs) = tokio::io::duplex(4096);
        let recovery =
            RecoveryMode { catalog: rig.catalog.clone(), folder: rig.folder(0), ordinal: 0, pod: String::new() };
        tokio::spawn(recovery.serve_connection(theirs));
        let call = rpc::Call { volume: None, request: rpc::Request::Report };
        let (answer, _) = framing::exchange::<Result<Value, Fault>>(&mut ours, &call, &[]).await.unwrap();
        assert_eq!(answer.unwrap_err().to_string(), "the pod is waiting for its catalog");
        assert!(framing::exchange::<Value>(&mut ours, &call, &[]).await.is_err());
    }
}

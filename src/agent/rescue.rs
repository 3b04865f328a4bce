//! What a pod answers while its catalog is empty, so that `restore` can fill it again.
//! It has the framing of the agent protocol, and changes nothing on the volume.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::Context;
use bytes::BufMut;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};

use super::label::{Label, block_files};
use super::volume::read_at;
use super::{Fault, backups, wire};
use crate::catalog::restore::{Found, Record, Restorer};
use crate::catalog::{Catalog, Volume, VolumeState};
use crate::host::off_thread;
use crate::plan::Id;

/// A whole number of an inventory's twelve-byte entries.
const PAGE: usize = 3 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// Answers with a [`Description`], or with nothing if the volume was never formatted.
    Describe,
    /// These two answer with the next bytes as payload, and with none at the end.
    Inventory {
        offset: usize,
    },
    Backup {
        offset: usize,
    },
    Begin,
    Write {
        page: Vec<Record>,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub volume: Found,
    /// When the backup on the volume was taken.
    pub backup: Option<i64>,
}

#[derive(Clone)]
pub struct Rescue {
    pub catalog: Catalog,
    pub folder: PathBuf,
    pub ordinal: u32,
    pub pod: String,
}

#[derive(Default)]
struct Session {
    inventory: Vec<u8>,
    restorer: Option<Restorer>,
}

impl Rescue {
    pub async fn converse(self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut session = Session::default();
        loop {
            let (request, len): (Value, _) = wire::receive(&mut stream).await?;
            wire::receive_payload(&mut stream, len).await?;
            let Ok(request) = serde_json::from_value(request) else {
                // Callers keep their connections, and this one would go on refusing after the agent has started.
                let refusal = Err::<(), _>(Fault::Failed("the pod is waiting for its catalog".into()));
                return wire::send(&mut stream, &refusal, &[]).await;
            };
            let (header, payload) = match self.answer(request, &mut session).await {
                Ok((header, payload)) => (Ok(header), payload),
                Err(error) => (Err(Fault::Failed(format!("{error:#}"))), Vec::new()),
            };
            wire::send(&mut stream, &header, &payload).await?;
        }
    }

    async fn answer(&self, request: Request, session: &mut Session) -> anyhow::Result<(Value, Vec<u8>)> {
        let payload = match request {
            Request::Describe => {
                let rescue = self.clone();
                let description;
                (description, session.inventory) = off_thread(move || rescue.describe()).await??;
                return Ok((json!(description), Vec::new()));
            }
            Request::Inventory { offset } => session.inventory.iter().skip(offset).take(PAGE).copied().collect(),
            Request::Backup { offset } => {
                let file = File::open(self.folder.join(backups::FILE))?;
                let len = (file.metadata()?.len() as usize).saturating_sub(offset).min(PAGE);
                off_thread(move || read_at(&file, offset as u64, len)).await??.into()
            }
            Request::Begin => {
                session.restorer = Some(Restorer::begin(&self.catalog).await?);
                Vec::new()
            }
            Request::Write { page } => {
                session.restorer.as_ref().context("no restore has begun")?.write(page).await?;
                Vec::new()
            }
        };
        Ok((Value::Null, payload))
    }

    fn describe(self) -> anyhow::Result<(Option<Description>, Vec<u8>)> {
        let Some(Label { id, store, epoch, .. }) = Label::read(&self.folder)? else { return Ok((None, Vec::new())) };
        let mut inventory = Vec::new();
        for (block, len) in block_files(&self.folder)? {
            inventory.put_u64(block.0);
            inventory.put_u32(len);
        }
        // The agent fills in the rest when it joins.
        let record = Volume {
            state: VolumeState::Active,
            ordinal: self.ordinal,
            capacity: 0,
            node: String::new(),
            zone: String::new(),
            address: (Ipv4Addr::LOCALHOST, 0).into(),
            pod: self.pod,
            claim: None,
            session: Id::default(),
            parked: false,
        };
        let volume = Found { id, store, epoch, record, files: Default::default() };
        Ok((Some(Description { volume, backup: backups::header(&self.folder).map(|header| header.taken) }), inventory))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::testing::Rig;

    #[tokio::test]
    async fn a_call_that_came_too_early_does_not_leave_a_connection_that_refuses_for_ever() {
        let (rig, (mut ours, theirs)) = (Rig::new(0, 1).await, tokio::io::duplex(4096));
        let rescue = Rescue { catalog: rig.catalog.clone(), folder: rig.folder(0), ordinal: 0, pod: String::new() };
        tokio::spawn(rescue.converse(theirs));
        let call = wire::Call { volume: None, request: wire::Request::Report };
        let (answer, _) = wire::exchange::<Result<Value, Fault>>(&mut ours, &call, &[]).await.unwrap();
        assert_eq!(answer.unwrap_err().to_string(), "the pod is waiting for its catalog");
        assert!(wire::exchange::<Value>(&mut ours, &call, &[]).await.is_err());
    }
}

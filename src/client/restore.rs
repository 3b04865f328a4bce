//! Reads volumes and backups from pods that wait for a restore.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{BufReader, Seek, Write};

use anyhow::bail;
use bytes::{Buf, Bytes};
use jiff::Timestamp;
use serde::de::DeserializeOwned;

use crate::host::Id;
use crate::rescale::Journal;
use crate::store::agent::{CatalogDescription, RecoveryRequest, VolumeDescription};
use crate::store::catalog::{BackupReader, FoundVolume, Rebuild};
use crate::store::fault::Fault;
use crate::store::net::framing;
use crate::store::rpc::Connection;

pub struct RecoveringPod {
    pub ordinal: u32,
    pub connection: Connection,
    /// When the backups on its volume were taken.
    pub backups: Vec<i64>,
}

impl RecoveringPod {
    pub async fn call<T: DeserializeOwned>(&mut self, request: RecoveryRequest) -> anyhow::Result<(T, Bytes)> {
        let (answer, payload): (Result<T, Fault>, _) = framing::exchange(&mut self.connection, &request, &[]).await?;
        Ok((answer?, payload))
    }

    async fn is_backed_up_by_its_server(&mut self) -> bool {
        let answer = self.call::<CatalogDescription>(RecoveryRequest::DescribeCatalog).await;
        answer.is_ok_and(|(catalog, _)| catalog.is_backed_up_by_its_server)
    }

    /// A pod of an earlier release hangs up on the question, so this must be the last call.
    pub async fn remedy_for_empty_catalog(&mut self) -> &'static str {
        if self.is_backed_up_by_its_server().await {
            "restore its database to a point in time and run `elasticstore recover`, or give a file from \
             `elasticstore backup` to `elasticstore restore --file`"
        } else {
            "`elasticstore restore` fills it again"
        }
    }

    async fn fetch(&mut self, request: impl Fn(usize) -> RecoveryRequest, mut out: impl Write) -> anyhow::Result<()> {
        let mut offset = 0;
        loop {
            let ((), bytes) = self.call(request(offset)).await?;
            if bytes.is_empty() {
                return Ok(());
            }
            out.write_all(&bytes)?;
            offset += bytes.len();
        }
    }

    pub async fn volume(&mut self) -> anyhow::Result<Option<FoundVolume>> {
        let (Some(VolumeDescription { mut volume, backup, older_backups, holds, lists_holes }), _) =
            self.call(RecoveryRequest::Describe).await?
        else {
            return Ok(None);
        };
        if !holds {
            eprintln!(
                "pod {} runs an older release, which deletes what the backup does not know within a minute of the restore",
                self.ordinal
            );
        }
        if lists_holes {
            let mut json = Vec::new();
            self.fetch(|offset| RecoveryRequest::Holes { offset }, &mut json).await?;
            volume.holes = serde_json::from_slice::<Vec<_>>(&json)?.into_iter().collect();
        }
        let mut inventory = Vec::new();
        self.fetch(|offset| RecoveryRequest::Inventory { offset }, &mut inventory).await?;
        volume.files = inventory.chunks_exact(12).map(|mut entry| (Id(entry.get_u64()), entry.get_u32())).collect();
        self.backups = backup.into_iter().chain(older_backups).collect();
        Ok(Some(volume))
    }
}

fn reader(mut file: &File) -> anyhow::Result<BackupReader<BufReader<&File>>> {
    file.rewind()?;
    BackupReader::new(BufReader::new(file))
}

pub fn rebuild<'a>(
    file: &'a File,
    volumes: &'a [FoundVolume],
) -> anyhow::Result<(Timestamp, Rebuild<'a, BufReader<&'a File>>)> {
    let backup = reader(file)?;
    let taken = Timestamp::from_millisecond(backup.header.taken)?;
    let mut rebuild = Rebuild::new(backup, volumes)?;
    // The volumes may have too few or too many copies of a block.
    rebuild.keep_note(Journal::NOTE, &Journal { recopy: true, ..Journal::default() });
    Ok((taken, rebuild))
}

/// The newest whole backup on the volumes, or the newest of those taken `before` a time.
pub async fn newest(pods: &mut [RecoveringPod], before: Option<Timestamp>) -> anyhow::Result<File> {
    let mut backups = Vec::new();
    for (index, pod) in pods.iter().enumerate() {
        backups.extend(pod.backups.iter().map(|&taken| (taken, index)));
    }
    backups.sort_by_key(|&(taken, _)| Reverse(taken));
    for &(taken, index) in &backups {
        if before.is_some_and(|before| taken >= before.as_millisecond()) {
            continue;
        }
        let pod = &mut pods[index];
        let file = tempfile::tempfile()?;
        pod.fetch(|offset| RecoveryRequest::Backup { offset, taken: Some(taken) }, &file).await?;
        match reader(&file).and_then(BackupReader::check) {
            Ok(_) => return Ok(file),
            Err(error) => eprintln!("passing over a backup on pod {}: {error:#}", pod.ordinal),
        }
    }
    if let Some(pod) = pods.first_mut()
        && pod.is_backed_up_by_its_server().await
    {
        bail!("the store takes no backups of a catalog in PostgreSQL; {}", pod.remedy_for_empty_catalog().await);
    }
    match (before, backups.last()) {
        (Some(before), Some(&(oldest, _))) => bail!(
            "no volume has a whole backup from before {before}, and the oldest is from {}; give --before a later \
             time, or name a backup with --file",
            Timestamp::from_millisecond(oldest)?
        ),
        _ => bail!("no volume has a whole backup; name one with --file"),
    }
}

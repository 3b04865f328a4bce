//! `restore`: fills an empty catalog from a backup and from what the volumes hold.

use std::cmp::Reverse;
use std::fmt::Write as _;
use std::fs::File;
use std::io::{BufReader, Seek, Write};
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use bytes::{Buf, Bytes};
use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::target::{self, Target};
use super::{Global, local};
use crate::agent::rescue::{Description, Request};
use crate::agent::{Connection, Fault, wire};
use crate::catalog::backup::Reader;
use crate::catalog::restore::{Found, Outcome, Rebuild};
use crate::model::Size;
use crate::plan::Id;
use crate::rescale::Journal;

/// Fill an empty catalog from a backup; without --accept-loss, only say what would be lost
#[derive(clap::Args)]
#[command(after_help = "Writes since the backup are lost, and objects deleted since may return.
With --local, `elasticstore dev` must be stopped.

Example:
  elasticstore restore scratch --accept-loss")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// A file from `elasticstore backup` [default: the newest backup on the store's volumes]
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// Restore it, and let the agents delete what was written since the backup
    #[arg(long)]
    accept_loss: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    backup_taken: Timestamp,
    restored: bool,
    #[serde(flatten)]
    outcome: Outcome,
}

struct Pod {
    ordinal: u32,
    connection: Connection,
    backup: Option<i64>,
}

impl Pod {
    async fn call<T: DeserializeOwned>(&mut self, request: Request) -> anyhow::Result<(T, Bytes)> {
        let (answer, payload): (Result<T, Fault>, _) = wire::exchange(&mut self.connection, &request, &[]).await?;
        Ok((answer?, payload))
    }

    async fn fetch(&mut self, request: fn(usize) -> Request, mut out: impl Write) -> anyhow::Result<()> {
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

    async fn volume(&mut self) -> anyhow::Result<Option<Found>> {
        let (Some(Description { mut volume, backup }), _) = self.call(Request::Describe).await? else {
            return Ok(None);
        };
        let mut inventory = Vec::new();
        self.fetch(|offset| Request::Inventory { offset }, &mut inventory).await?;
        volume.files = inventory.chunks_exact(12).map(|mut entry| (Id(entry.get_u64()), entry.get_u32())).collect();
        self.backup = backup;
        Ok(Some(volume))
    }
}

pub async fn run(Args { target, file, accept_loss }: Args, global: &Global) -> anyhow::Result<()> {
    let (_lock, connections) = match target.folder() {
        Some(folder) => local::rescue(folder).await.map(|(lock, connections)| (Some(lock), connections))?,
        None => (None, Target::find(target, global).await?.all_pods().await?),
    };
    let mut pods: Vec<_> =
        connections.into_iter().map(|(ordinal, connection)| Pod { ordinal, connection, backup: None }).collect();
    let mut volumes = Vec::new();
    for pod in &mut pods {
        let volume = pod.volume().await;
        volumes.extend(volume.with_context(|| {
            format!("pod {} is not waiting for a restore; see that the catalog is empty, and try again", pod.ordinal)
        })?);
    }
    let (name, file) = match file {
        Some(path) => {
            (path.display().to_string(), File::open(&path).with_context(|| format!("cannot read {}", path.display()))?)
        }
        None => ("the backup".into(), newest(&mut pods).await?),
    };
    let unusable = || format!("cannot use {name}");
    // All of it is read and checked before any is written.
    let (backup_taken, mut trial) = rebuild(&file, &volumes).with_context(unusable)?;
    while !trial.page().with_context(unusable)?.is_empty() {}
    if accept_loss {
        let (pod, (_, mut real)) = (pods.first_mut().context("the store has no pods")?, rebuild(&file, &volumes)?);
        pod.call::<()>(Request::Begin).await?;
        while let page = real.page()?
            && !page.is_empty()
        {
            pod.call::<()>(Request::Write { page }).await.context("the restore was cut short; run it again")?;
        }
    }
    global.output.print(&Shown { backup_taken, restored: accept_loss, outcome: trial.outcome }, text)?;
    ensure!(accept_loss, "nothing was changed; add --accept-loss to restore this backup");
    Ok(())
}

fn reader(mut file: &File) -> anyhow::Result<Reader<BufReader<&File>>> {
    file.rewind()?;
    Reader::new(BufReader::new(file))
}

fn rebuild<'a>(file: &'a File, volumes: &'a [Found]) -> anyhow::Result<(Timestamp, Rebuild<'a, BufReader<&'a File>>)> {
    let backup = reader(file)?;
    let (taken, mut rebuild) = (Timestamp::from_millisecond(backup.header.taken)?, Rebuild::new(backup, volumes)?);
    // The volumes may have too few or too many copies of a block.
    rebuild.keep_note(Journal::NOTE, &Journal { recopy: true, ..Journal::default() });
    Ok((taken, rebuild))
}

async fn newest(pods: &mut [Pod]) -> anyhow::Result<File> {
    pods.sort_by_key(|pod| Reverse(pod.backup));
    for pod in pods.iter_mut().filter(|pod| pod.backup.is_some()) {
        let file = tempfile::tempfile()?;
        pod.fetch(|offset| Request::Backup { offset }, &file).await?;
        match reader(&file).and_then(Reader::check) {
            Ok(_) => return Ok(file),
            Err(error) => eprintln!("passing over the backup on pod {}: {error:#}", pod.ordinal),
        }
    }
    bail!("no volume has a whole backup; name one with --file")
}

fn text(Shown { backup_taken, restored, outcome }: &Shown) -> anyhow::Result<String> {
    let Outcome { objects, dropped_objects, dropped_keys, aborted_uploads, unknown_bytes, .. } = outcome;
    let verb = if *restored { "restored" } else { "would restore" };
    let mut out = format!("{verb} {objects} objects as of {backup_taken:.0}\n");
    writeln!(
        out,
        "{} on the volumes, copies included, is unknown to the backup and is given up",
        Size(*unknown_bytes)
    )?;
    writeln!(out, "{aborted_uploads} open uploads are aborted")?;
    writeln!(out, "{dropped_objects} objects are left out, since they were deleted, replaced, repacked or lost")?;
    for bucket in &outcome.buckets_with_disabled_rules {
        writeln!(out, "the lifecycle rules of {bucket} are disabled; enable those that you still want")?;
    }
    dropped_keys.iter().try_for_each(|key| writeln!(out, "left out: {key:?}"))?;
    Ok(out)
}

//! `restore`: fills an empty catalog from a backup and from what the volumes hold.

use std::fmt::Write as _;
use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use serde::Serialize;

use super::global::Global;
use super::target;
use crate::client::{RecoveringPod, newest, rebuild};
use crate::local::store;
use crate::model::{Size, counted};
use crate::store::agent::RecoveryRequest;
use crate::store::catalog::RestoreOutcome;

/// Fill an empty catalog from a backup; without --accept-loss, only say what would be lost
#[derive(clap::Args)]
#[command(after_help = "Writes since the backup are lost, and objects deleted since may return.
With --local, `elasticstore dev` must be stopped.
A catalog in PostgreSQL is backed up by its server: restore that, and run `elasticstore recover`.

Example:
  elasticstore restore scratch --accept-loss")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// A file from `elasticstore backup` [default: the newest backup on the store's volumes]
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// Take the backup from the bucket of spec.repair.backupTo, and not from the volumes
    #[arg(long, conflicts_with = "file")]
    from_bucket: bool,
    /// Take the newest backup from before this time, such as 2026-03-01T14:00:00Z
    #[arg(long, value_name = "TIME", conflicts_with = "file")]
    before: Option<Timestamp>,
    /// Restore it; the agents delete what was written since the backup after a day, or on `reclaim`
    #[arg(long)]
    accept_loss: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    backup_taken: Timestamp,
    restored: bool,
    #[serde(flatten)]
    outcome: RestoreOutcome,
}

pub async fn run(Args { target, file, from_bucket, before, accept_loss }: Args, global: &Global) -> anyhow::Result<()> {
    let bucket = if from_bucket { Some(target.backup_bucket(global).await?) } else { None };
    let (_lock, connections) = match target.folder() {
        Some(folder) => {
            store::recovery_connections(folder).await.map(|(lock, connections)| (Some(lock), connections))?
        }
        None => (None, target.find(global).await?.all_pods().await?),
    };
    let mut pods: Vec<_> = connections
        .into_iter()
        .map(|(ordinal, connection)| RecoveringPod { ordinal, connection, backups: Vec::new() })
        .collect();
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
        None => match bucket {
            Some(bucket) => ("the bucket's backup".into(), bucket.newest(&volumes, before).await?),
            None => ("the backup".into(), newest(&mut pods, before).await?),
        },
    };
    let unusable = || format!("cannot use {name}");
    // All of it is read and checked before any is written.
    let (backup_taken, mut trial) = rebuild(&file, &volumes).with_context(unusable)?;
    while !trial.page().with_context(unusable)?.is_empty() {}
    if accept_loss {
        let pod = pods.first_mut().context("the store has no pods")?;
        let (_, mut real) = rebuild(&file, &volumes)?;
        pod.call::<()>(RecoveryRequest::Begin).await?;
        while let page = real.page()?
            && !page.is_empty()
        {
            pod.call::<()>(RecoveryRequest::Write { page }).await.context("the restore was cut short; run it again")?;
        }
    }
    global.output.print(&Shown { backup_taken, restored: accept_loss, outcome: trial.outcome }, text)?;
    ensure!(accept_loss, "nothing was changed; add --accept-loss to restore this backup");
    Ok(())
}

fn text(Shown { backup_taken, restored, outcome }: &Shown) -> anyhow::Result<String> {
    let RestoreOutcome { objects, dropped_objects, dropped_keys, aborted_uploads, unknown_bytes, .. } = outcome;
    let verb = if *restored { "restored" } else { "would restore" };
    let mut out = format!("{verb} {} as of {backup_taken:.0}\n", counted(objects, "object"));
    writeln!(
        out,
        "{} on the volumes, copies included, is unknown to the backup; it is deleted after a day, or on `elasticstore \
         reclaim`",
        Size(*unknown_bytes)
    )?;
    let are = |count: u64, noun| format!("{} {}", counted(count, noun), if count == 1 { "is" } else { "are" });
    writeln!(out, "{} aborted", are(*aborted_uploads, "open upload"))?;
    writeln!(out, "{} left out, having been deleted, replaced, repacked or lost", are(*dropped_objects, "object"))?;
    for bucket in &outcome.buckets_with_disabled_rules {
        writeln!(out, "the lifecycle rules of {bucket} are disabled; enable those that you still want")?;
    }
    dropped_keys.iter().try_for_each(|key| writeln!(out, "left out: {key:?}"))?;
    Ok(out)
}

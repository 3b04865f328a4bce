//! `lost`: lists what has no copy left, and gives it up when told to.

use std::fmt::Write;

use anyhow::{Context, ensure};
use serde::Serialize;

use super::global::Global;
use super::target;
use crate::host::Id;
use crate::store::catalog::{Catalog, Loss};
use crate::store::rpc::requests::GiveUp;

/// List the objects that were lost with their volumes; with --accept-loss, delete them
#[derive(clap::Args)]
#[command(after_help = "Until they are deleted, no pod is drained or replaced.
A pod that returns with its volume brings them back, unless they have been deleted.
Nothing is deleted while a pod of the store does not answer, since it may have a copy.

Example:
  elasticstore lost scratch --accept-loss")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// Delete the lost objects, and abort the lost uploads
    #[arg(long)]
    accept_loss: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    lost: Vec<Lost>,
    given_up: usize,
}

#[derive(Serialize)]
struct Lost {
    bucket: String,
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    upload: Option<Id>,
}

pub async fn run(Args { target, accept_loss }: Args, global: &Global) -> anyhow::Result<()> {
    let agent = target.find(global).await?.remote().await?;
    let losses = Catalog::new(agent.clone()).losses().await?;
    let mut given_up = 0;
    let mut outcome = Ok(());
    if accept_loss {
        outcome = async {
            for losses in losses.chunks(GiveUp::MOST) {
                given_up += agent.ask(GiveUp { losses: losses.into() }).await?.0;
            }
            anyhow::Ok(())
        }
        .await;
    }
    // The list is printed even after a failure, since a second run cannot name what the first has deleted.
    let left = losses.len().saturating_sub(given_up);
    let lost = losses.into_iter().map(|Loss { bucket, key, upload, .. }| Lost { bucket, key, upload }).collect();
    global.output.print(&Shown { lost, given_up }, text)?;
    outcome.context("not all of them were given up; run this again once the cause is gone")?;
    ensure!(accept_loss || left == 0, "nothing was changed; add --accept-loss to delete these");
    ensure!(
        left == 0,
        "kept {left}, since each has changed or a pod still has its bytes; if that pod is leaving, set the size \
         back, and then run this again"
    );
    Ok(())
}

fn text(Shown { lost, given_up }: &Shown) -> anyhow::Result<String> {
    let mut out = String::new();
    for Lost { bucket, key, upload } in lost {
        let name = format!("{bucket}/{key}");
        match upload {
            Some(id) => writeln!(out, "lost: upload {id} of {name:?}")?,
            None => writeln!(out, "lost: {name:?}")?,
        }
    }
    writeln!(out, "{} lost, {given_up} given up", lost.len())?;
    Ok(out)
}

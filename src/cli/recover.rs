//! `recover`: brings a store back from the catalog that is left, with no backup.

use std::fmt::Write as _;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures::stream;
use serde::Serialize;

use super::global::Global;
use super::output::Output;
use super::target;
use crate::client::Target;
use crate::client::quorum::EtcdMembers;
use crate::client::recover::{Rollback, await_volumes, read_volumes};
use crate::local::store::StoppedStore;
use crate::model::{Size, counted};
use crate::store::catalog::{FoundVolume, RestoreOutcome};

/// After etcd is back, each agent checks it within seconds, and one that finds it behind restarts.
const TIME_TO_NOTICE: Duration = Duration::from_secs(30);
const CUT_SHORT: &str = "the recovery was cut short, and the store waits until you run it again";
const NOT_ALL_STOPPED: &str =
    "some volume is parked, or its pod is away or has yet to notice the rollback; try again in a minute";

/// Carry on from a catalog that was rolled back, or from etcd's last member; without --accept-loss, only say what is lost
#[derive(clap::Args)]
#[command(after_help = "All that the surviving catalog holds is kept. Writes that it lacks are lost.
Run it too after restoring a catalog in PostgreSQL to a point in time.
With --local, `elasticstore dev` must be stopped.

Example:
  elasticstore recover scratch --accept-loss")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// Do it; if etcd has no quorum, this deletes the volumes of its members that do not answer
    #[arg(long)]
    accept_loss: bool,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    /// Set if etcd had lost its quorum.
    survivor: Option<String>,
    lost_members: Vec<String>,
    rolled_back: bool,
    recovered: bool,
    #[serde(skip)]
    is_backed_up_by_its_server: bool,
    /// Why there is no outcome, if the rollback has not been accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome_unknown: Option<String>,
    /// What accepting the rollback has done, or would do.
    #[serde(flatten)]
    outcome: Option<RestoreOutcome>,
}

pub async fn run(Args { target, accept_loss }: Args, global: &Global) -> anyhow::Result<()> {
    let mut shown = match target.folder() {
        Some(folder) => in_folder(folder, accept_loss, global.output).await?,
        None => on_cluster(&target.find(global).await?, accept_loss, global.output).await?,
    };
    let is_needed = shown.survivor.is_some() || shown.rolled_back;
    shown.recovered = is_needed && accept_loss;
    global.output.print(&shown, text)?;
    ensure!(accept_loss || !is_needed, "nothing was changed; add --accept-loss to recover");
    Ok(())
}

async fn in_folder(folder: &Path, accept_loss: bool, output: Output) -> anyhow::Result<Shown> {
    let stopped = StoppedStore::open(folder).await?;
    let pods = stopped.connections()?.into_iter().map(|(_, connection)| connection);
    let rollback = match Rollback::find(stream::iter(pods)).await? {
        None => Rollback::find_by_unknown_volumes(stopped.connections()?).await,
        found => found,
    };
    let Some(mut rollback) = rollback else { return Ok(Shown::default()) };
    let mut shown = Shown { rolled_back: true, ..Shown::default() };
    let volumes = read_volumes(stopped.connections()?).await?;
    if accept_loss {
        shown.outcome = Some(rollback.accept(&volumes).await.context(CUT_SHORT)?);
    } else {
        shown.preview(&mut rollback, Some(volumes), output).await;
    }
    Ok(shown)
}

impl Shown {
    /// Prints the objects that would be lost as it finds them.
    async fn preview(&mut self, rollback: &mut Rollback, volumes: Option<Vec<FoundVolume>>, output: Output) {
        let outcome = async {
            let catalog = rollback.describe().await.context("the pods may be of an earlier release")?;
            self.is_backed_up_by_its_server = catalog.is_backed_up_by_its_server;
            let volumes = volumes.context(NOT_ALL_STOPPED)?;
            rollback.preview(&volumes, |name| output.note(format_args!("would leave out {name:?}"))).await
        };
        match outcome.await {
            Ok(outcome) => self.outcome = Some(outcome),
            Err(error) => self.outcome_unknown = Some(format!("{error:#}")),
        }
    }
}

async fn on_cluster(target: &Target, accept_loss: bool, output: Output) -> anyhow::Result<Shown> {
    let mut shown = Shown::default();
    let mut time_to_notice = Duration::ZERO;
    if let Some(members) = EtcdMembers::of(target).await?
        && let Some(quorum) = members.lost_quorum().await?
    {
        shown.survivor = Some(members.pod_name(quorum.survivor));
        shown.lost_members = quorum.lost.iter().map(|&member| members.pod_name(member)).collect();
        if !accept_loss {
            return Ok(shown);
        }
        output.note("starting etcd's lost members anew");
        members.replace_lost(&quorum).await?;
        output.note("etcd has a quorum; waiting for the agents to check its catalog");
        time_to_notice = TIME_TO_NOTICE;
    }
    let Some(mut rollback) = Rollback::find_within(target, time_to_notice).await? else { return Ok(shown) };
    shown.rolled_back = true;
    if accept_loss {
        rollback.suspend().await?;
        output.note("the catalog was rolled back; waiting for every agent to stop");
        let volumes = await_volumes(target).await.context(CUT_SHORT)?;
        shown.outcome = Some(rollback.accept(&volumes).await.context(CUT_SHORT)?);
    } else {
        let volumes = async { read_volumes(target.all_pods().await?).await };
        shown.preview(&mut rollback, volumes.await.ok(), output).await;
    }
    Ok(shown)
}

fn text(shown: &Shown) -> anyhow::Result<String> {
    let Shown { survivor, lost_members, rolled_back, recovered, outcome, .. } = shown;
    let mut out = String::new();
    match survivor {
        Some(survivor) if *recovered => writeln!(out, "etcd has a quorum again, with all that {survivor} held")?,
        Some(survivor) => {
            writeln!(out, "etcd has no quorum, and {survivor} has the catalog")?;
            for member in lost_members {
                writeln!(out, "would delete the claim and the pod of {member}, which does not answer")?;
            }
            writeln!(out, "bring one of those back if you can; otherwise make sure that neither is still running")?;
        }
        None => {}
    }
    match outcome {
        Some(RestoreOutcome { objects, dropped_objects, unknown_bytes, .. }) if *recovered => {
            writeln!(out, "accepted a rollback of the catalog, and kept {}", counted(*objects, "object"))?;
            writeln!(
                out,
                "{} on the volumes, copies included, is unknown to the catalog; it is deleted after a day, or on \
                 `elasticstore reclaim`",
                Size(*unknown_bytes)
            )?;
            let dropped = counted(*dropped_objects, "object");
            writeln!(out, "left out {dropped} whose bytes were deleted, replaced, repacked or lost")?;
        }
        _ if *rolled_back => out += &preview_text(shown)?,
        _ if survivor.is_some() && !recovered => {}
        _ => writeln!(out, "no agent has found the catalog to be rolled back")?,
    }
    Ok(out)
}

fn preview_text(Shown { outcome, outcome_unknown, is_backed_up_by_its_server, .. }: &Shown) -> anyhow::Result<String> {
    let mut out = "the catalog was rolled back; would stop every agent, and correct it from the volumes\n".to_owned();
    if let Some(RestoreOutcome { objects, dropped_objects, unknown_bytes, .. }) = outcome {
        let (kept, dropped) = (counted(*objects, "object"), counted(*dropped_objects, "object"));
        writeln!(out, "would keep {kept}, and lose {dropped} whose bytes were deleted, replaced, repacked or lost")?;
        writeln!(out, "{} on the volumes, copies included, is unknown to the catalog", Size(*unknown_bytes))?;
    }
    if let Some(cause) = outcome_unknown {
        writeln!(out, "cannot tell which objects would be lost: {cause}")?;
    }
    if *is_backed_up_by_its_server {
        writeln!(out, "restoring the database to a later point in time loses less, if there is one")?;
    } else {
        writeln!(out, "if it went back further than its last backup, `elasticstore restore` loses less")?;
    }
    Ok(out)
}

//! Corrects a catalog that was rolled back, through a pod that waits for that.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, bail};
use futures::{Stream, StreamExt};
use tokio::time::Instant;

use super::restore::RecoveringPod;
use super::target::{Target, within};
use crate::rescale::Journal;
use crate::store::agent::RecoveryRequest;
use crate::store::catalog::{Amendment, CatalogState, Change, FoundVolume, RestoreOutcome, RestoredRecord, Settings};
use crate::store::rpc::Connection;

const POD_PATIENCE: Duration = Duration::from_secs(15);
/// The kubelet restarts an agent that keeps stopping only every five minutes.
const RESTART_PATIENCE: Duration = Duration::from_secs(420);
const PAUSE: Duration = Duration::from_secs(2);

/// A catalog that was rolled back, and the pod through which it is reached.
pub struct Rollback(RecoveringPod);

impl Rollback {
    /// Asks the first of these pods that waits for its catalog.
    pub async fn find(pods: impl Stream<Item = Connection>) -> anyhow::Result<Option<Self>> {
        let mut pods = pin!(pods);
        while let Some(connection) = pods.next().await {
            let mut pod = RecoveringPod { ordinal: 0, connection, backups: Vec::new() };
            match within(POD_PATIENCE, "the pod", pod.call::<CatalogState>(RecoveryRequest::State)).await {
                Ok((CatalogState::RolledBack, _)) => return Ok(Some(Self(pod))),
                Ok((CatalogState::Sound, _)) => break,
                Ok((CatalogState::Empty, _)) => bail!("the catalog is empty; `elasticstore restore` fills it again"),
                // It is unready for another reason.
                Err(_) => {}
            }
        }
        Ok(None)
    }

    /// The same for a store on a cluster, whose agents get this long to notice a rollback and to restart.
    pub async fn find_within(target: &Target, patience: Duration) -> anyhow::Result<Option<Self>> {
        let deadline = Instant::now() + patience;
        loop {
            let found = Self::find(target.unready_pods().await?).await?;
            if found.is_some() || Instant::now() >= deadline {
                return Ok(found);
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Stops every agent. The store then serves nothing until [`Rollback::accept`] has ended.
    pub async fn suspend(&mut self) -> anyhow::Result<Settings> {
        Ok(self.0.call(RecoveryRequest::Suspend).await?.0)
    }

    /// The volumes must have been read since their agents stopped.
    pub async fn accept(mut self, volumes: &[FoundVolume]) -> anyhow::Result<RestoreOutcome> {
        // An operator may have taken the lead since an earlier call, before it saw the settings go.
        let settings = self.suspend().await?;
        let mut amendment = Amendment::new(settings, volumes).context("cannot use the catalog")?;
        let mut after = String::new();
        loop {
            let ((), json) = self.0.call(RecoveryRequest::Records { after }).await?;
            let mut records: Vec<RestoredRecord> = serde_json::from_slice(&json)?;
            let commits = amendment.correct(&records)?;
            // Named first, since a second run no longer finds the records that this one has deleted.
            for name in dropped_objects(&commits) {
                eprintln!("leaving out {name:?}");
            }
            self.commit(commits).await?;
            let Some((last, _)) = records.pop() else { break };
            after = last;
        }
        // The volumes may have too few or too many copies of a block, and a rescale starts anew from their number.
        let journal = Journal { recopy: true, current: None, ..amendment.note(Journal::NOTE)?.unwrap_or_default() };
        let (commits, outcome) = amendment.finish(Journal::NOTE, &journal);
        self.commit(commits).await?;
        Ok(outcome)
    }

    async fn commit(&mut self, commits: Vec<Vec<Change>>) -> anyhow::Result<()> {
        for changes in commits {
            self.0.call::<()>(RecoveryRequest::Amend { changes }).await?;
        }
        Ok(())
    }
}

fn dropped_objects(commits: &[Vec<Change>]) -> impl Iterator<Item = &str> {
    let deletions = commits.iter().flatten().filter(|(_, value)| value.is_none());
    deletions.filter_map(|(key, _)| key.strip_prefix("object/"))
}

/// Fails unless the agent of every pod has stopped.
pub async fn read_volumes(pods: Vec<(u32, Connection)>) -> anyhow::Result<Vec<FoundVolume>> {
    let mut volumes = Vec::new();
    for (ordinal, connection) in pods {
        let volume = RecoveringPod { ordinal, connection, backups: Vec::new() }.volume().await;
        volumes.extend(volume.with_context(|| format!("cannot read the volume of pod {ordinal}"))?);
    }
    Ok(volumes)
}

/// The same for a store on a cluster, whose agents get time to restart.
pub async fn await_volumes(target: &Target) -> anyhow::Result<Vec<FoundVolume>> {
    let deadline = Instant::now() + RESTART_PATIENCE;
    loop {
        let attempt = async { read_volumes(target.all_pods().await?).await };
        match attempt.await {
            Err(_) if Instant::now() < deadline => tokio::time::sleep(PAUSE).await,
            outcome => return outcome,
        }
    }
}

//! Corrects a catalog that was rolled back, through a pod that waits for that.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, bail};
use futures::{Stream, StreamExt};
use tokio::time::Instant;

use super::restore::RecoveringPod;
use super::target::{Target, within};
use crate::host::VolumeId;
use crate::rescale::Journal;
use crate::store::agent::{CatalogDescription, RecoveryRequest, VolumeDescription};
use crate::store::catalog::{
    Amendment, CatalogState, Change, Epoch, FoundVolume, RestoreOutcome, RestoredRecord, Settings,
};
use crate::store::rpc::Connection;

const POD_PATIENCE: Duration = Duration::from_secs(15);
/// The kubelet restarts an agent that keeps stopping only every five minutes.
const RESTART_PATIENCE: Duration = Duration::from_secs(420);
const PAUSE: Duration = Duration::from_secs(2);

/// A catalog that was rolled back, and the pod through which it is reached.
pub struct Rollback {
    pod: RecoveringPod,
    /// All of the store's volumes, if the sign of the rollback is that the catalog knows none of them.
    unknown: Option<Vec<VolumeId>>,
}

impl Rollback {
    /// Asks the first of these pods that waits for its catalog.
    pub async fn find(pods: impl Stream<Item = Connection>) -> anyhow::Result<Option<Self>> {
        let mut pods = pin!(pods);
        while let Some(connection) = pods.next().await {
            let mut pod = RecoveringPod { ordinal: 0, connection, backups: Vec::new() };
            match within(POD_PATIENCE, "the pod", pod.call::<CatalogState>(RecoveryRequest::State)).await {
                Ok((CatalogState::RolledBack, _)) => return Ok(Some(Self { pod, unknown: None })),
                Ok((CatalogState::Sound, _)) => break,
                Ok((CatalogState::Empty, _)) => bail!("the catalog is empty; {}", pod.remedy_for_empty_catalog().await),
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
            if found.is_some() {
                return Ok(found);
            }
            if Instant::now() >= deadline {
                break;
            }
            tokio::time::sleep(PAUSE).await;
        }
        if target.state().await?.status.ready_replicas > 0 {
            return Ok(None);
        }
        let Ok(pods) = target.all_pods().await else { return Ok(None) };
        Ok(Self::find_by_unknown_volumes(pods).await)
    }

    /// Finds a catalog from before any of the store's volumes joined, in which no agent can leave word of a rollback.
    /// It must be given every pod.
    pub async fn find_by_unknown_volumes(pods: Vec<(u32, Connection)>) -> Option<Self> {
        let mut last = None;
        let mut found = Vec::new();
        for (ordinal, connection) in pods {
            let pod = last.insert(RecoveringPod { ordinal, connection, backups: Vec::new() });
            found.extend(pod.call::<Option<VolumeDescription>>(RecoveryRequest::Describe).await.ok()?.0);
        }
        // A pod gives the epoch that is to come, so a volume that has yet to join has the first.
        let has_any_joined = found.iter().any(|each| each.volume.epoch > Epoch(1));
        let volumes = Vec::from_iter(found.iter().map(|each| each.volume.id));
        let mut rollback = Self { pod: last?, unknown: Some(volumes.clone()) };
        let store = rollback.describe().await.ok()?.settings?.store;
        let (knows_none, _) = rollback.pod.call::<bool>(RecoveryRequest::KnowsNoneOf { volumes }).await.ok()?;
        (knows_none && has_any_joined && found.iter().all(|each| each.volume.store == store)).then_some(rollback)
    }

    /// Fails if the pod is of an earlier release.
    pub async fn describe(&mut self) -> anyhow::Result<CatalogDescription> {
        Ok(self.pod.call(RecoveryRequest::DescribeCatalog).await?.0)
    }

    /// Finds what [`Rollback::accept`] would do, and changes nothing. It gives the name of each object that would be
    /// left out to `tell` as it comes to it, since there may be millions.
    pub async fn preview(
        &mut self,
        volumes: &[FoundVolume],
        mut tell: impl FnMut(&str),
    ) -> anyhow::Result<RestoreOutcome> {
        let settings = self.describe().await?.settings.context("the catalog is empty")?;
        let mut amendment = Amendment::new(settings, volumes).context("cannot use the catalog")?;
        let mut after = String::new();
        while let Some(records) = self.next_records(&mut after).await? {
            dropped_objects(&amendment.correct(&records)?).for_each(&mut tell);
        }
        Ok(amendment.finish(Journal::NOTE, &()).1)
    }

    /// `None` at the end of the catalog.
    async fn next_records(&mut self, after: &mut String) -> anyhow::Result<Option<Vec<RestoredRecord>>> {
        let ((), json) = self.pod.call(RecoveryRequest::Records { after: after.clone() }).await?;
        let records: Vec<RestoredRecord> = serde_json::from_slice(&json)?;
        let Some((last, _)) = records.last() else { return Ok(None) };
        after.clone_from(last);
        Ok(Some(records))
    }

    /// Stops every agent. The store then serves nothing until [`Rollback::accept`] has ended.
    pub async fn suspend(&mut self) -> anyhow::Result<Settings> {
        let request = match self.unknown.clone() {
            Some(volumes) => RecoveryRequest::SuspendIfAllAreUnknown { volumes },
            None => RecoveryRequest::Suspend,
        };
        Ok(self.pod.call(request).await?.0)
    }

    /// The volumes must have been read since their agents stopped.
    pub async fn accept(mut self, volumes: &[FoundVolume]) -> anyhow::Result<RestoreOutcome> {
        // An operator may have taken the lead since an earlier call, before it saw the settings go.
        let settings = self.suspend().await?;
        let mut amendment = Amendment::new(settings, volumes).context("cannot use the catalog")?;
        let mut after = String::new();
        while let Some(records) = self.next_records(&mut after).await? {
            let commits = amendment.correct(&records)?;
            // Named first, since a second run no longer finds the records that this one has deleted.
            for name in dropped_objects(&commits) {
                eprintln!("leaving out {name:?}");
            }
            self.commit(commits).await?;
        }
        // The volumes may have too few or too many copies of a block, and a rescale starts anew from their number.
        let journal = Journal { recopy: true, current: None, ..amendment.note(Journal::NOTE)?.unwrap_or_default() };
        let (commits, outcome) = amendment.finish(Journal::NOTE, &journal);
        self.commit(commits).await?;
        Ok(outcome)
    }

    async fn commit(&mut self, commits: Vec<Vec<Change>>) -> anyhow::Result<()> {
        for changes in commits {
            self.pod.call::<()>(RecoveryRequest::Amend { changes }).await?;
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

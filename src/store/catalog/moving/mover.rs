//! The operator's side of a move: copy, compare, pause, seal, fence.
//!
//! It keeps no state of its own. After a crash or an error it starts again, and its first pass then writes only what
//! differs. Two rules make a second mover harmless. A mover writes to the copy only after it has claimed the copy and
//! then ended any pause. And a fence needs the pause under which its seal was made. So no seal that a fence names, or
//! could still name, is ever broken.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::copy::{Copy, Pass};
use super::fence::{self, Fence, Source};
use super::moving_kv::NOTED_LATELY;
use super::progress::{Obstacle, Progress};
use super::readiness;
use crate::host::Id;
use crate::store::catalog::error::{Error, Result};
use crate::store::catalog::handle::Catalog;
use crate::store::catalog::keys::{MEMBERS, SETTINGS};
use crate::store::catalog::record::{Versioned, decode};
use crate::store::catalog::roster::Settings;
use crate::store::kv::{Entry, Etcd, Import, Kv, Lease, Postgres, Revision};

/// The pause's lease is never renewed, so writes resume after this long whatever becomes of the mover. It must be shorter
/// than an agent's lease.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The pause begins only once the copy is no further behind than this.
const LONGEST_LAG: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// So that writes are paused a fifth of the time at most, if the switch keeps failing.
const AFTER_PAUSE: Duration = Duration::from_secs(20);
const FOLLOW_EVERY: Duration = Duration::from_millis(100);
const RENEWALS_AT_ONCE: usize = 64;

/// Returns once PostgreSQL is in force, with the time for which this call paused writes, if it made the switch.
/// It may be dropped at any point, and called again after an error. `etcd` must have no guard.
pub async fn move_catalog(
    etcd: &Arc<Etcd>,
    postgres: &Postgres,
    report: &(dyn Fn(Progress) + Sync),
) -> Result<Option<Duration>> {
    let mover = loop {
        match Source::read(etcd).await? {
            // The old etcd was emptied after the move, or put back to a time before it.
            Source::Empty if postgres.is_in_force().await? => return Ok(None),
            Source::InForce(Some(settings))
                if postgres.has_taken_over(decode::<Settings>(&settings)?.store).await? =>
            {
                return Ok(None);
            }
            Source::Fenced(fence) => return Ok(fence.put_in_force(postgres).await.map(|()| None)?),
            Source::InForce(Some(settings)) => match Mover::begin(etcd, postgres, &settings, report).await? {
                Some(mover) => break mover,
                None => continue,
            },
            // An earlier mover has left it.
            Source::Paused => _ = fence::call_off(etcd).await?,
            Source::InForce(None) | Source::Empty => {
                report(Progress::Waiting(Obstacle::NoSettings));
                sleep(LOOK_EVERY).await;
            }
        }
    };
    Box::pin(mover.copy_and_compare()).await?;
    loop {
        mover.wait_until_ready().await?;
        let start = Instant::now();
        if let Some(fence) = Box::pin(mover.switch()).await? {
            fence.put_in_force(postgres).await?;
            return Ok(Some(start.elapsed()));
        }
        mover.wait(Obstacle::Interrupted, AFTER_PAUSE).await?;
    }
}

pub(super) struct Mover<'a> {
    etcd: &'a Arc<Etcd>,
    postgres: &'a Postgres,
    store: Id,
    pub copy: Copy<'a>,
    report: &'a (dyn Fn(Progress) + Sync),
}

/// A copy that is complete for as long as the pause lasts.
pub(super) struct Sealed {
    fence: Fence,
    pause: Revision,
    settings: Entry,
}

impl<'a> Mover<'a> {
    /// `None` if the catalog has moved meanwhile.
    pub async fn begin(
        etcd: &'a Arc<Etcd>,
        postgres: &'a Postgres,
        settings: &Entry,
        report: &'a (dyn Fn(Progress) + Sync),
    ) -> Result<Option<Self>> {
        let store = decode::<Settings>(settings)?.store;
        let import = Import::claim(postgres, store).await;
        if !fence::call_off(etcd).await? {
            return Ok(None);
        }
        Ok(Some(Self { etcd, postgres, store, copy: Copy::start(etcd, import?).await?, report }))
    }

    /// Writes go on during both passes, so the pause does not grow with the catalog.
    pub async fn copy_and_compare(&self) -> Result<()> {
        (self.report)(Progress::Copying { records: 0 });
        let copied = self.copy.pass(Pass::Copy, "", |records| (self.report)(Progress::Copying { records })).await?;
        self.catch_up().await?;
        self.copy.pass(Pass::Compare, "", |records| (self.report)(Progress::Comparing { records, copied })).await?;
        Ok(())
    }

    /// Returns how long it took, once etcd has room.
    async fn catch_up(&self) -> Result<Duration> {
        loop {
            let start = Instant::now();
            match self.copy.catch_up().await {
                Err(Error::Full) => self.wait(Obstacle::EtcdIsFull, LOOK_EVERY).await?,
                outcome => return outcome.map(|()| start.elapsed()),
            }
        }
    }

    async fn wait(&self, obstacle: Obstacle, time: Duration) -> Result<()> {
        (self.report)(Progress::Waiting(obstacle));
        let start = Instant::now();
        while start.elapsed() < time {
            self.copy.follow().await?;
            sleep(FOLLOW_EVERY).await;
        }
        Ok(())
    }

    async fn obstacle(&self) -> Result<Option<Obstacle>> {
        let roster = Catalog::new(self.etcd.clone()).roster().await?;
        if roster.settings.as_ref().is_some_and(|settings| settings.store != self.store) {
            return Err(Error::Rejected("etcd now holds the catalog of another store".into()));
        }
        if let Some(risk) = Box::pin(self.postgres.risks()).await?.first() {
            return Ok(Some(Obstacle::NotDurable(risk)));
        }
        Ok(readiness::obstacle(&roster, &self.postgres.noted_pods(NOTED_LATELY).await?.into_iter().collect()))
    }

    pub async fn wait_until_ready(&self) -> Result<()> {
        loop {
            match self.obstacle().await? {
                Some(obstacle) => self.wait(obstacle, LOOK_EVERY).await?,
                None if self.catch_up().await? > LONGEST_LAG => (self.report)(Progress::Waiting(Obstacle::CopyLags)),
                None => return Ok(()),
            }
        }
    }

    /// `None` if etcd is still in force.
    async fn switch(&self) -> Result<Option<Versioned<Fence>>> {
        (self.report)(Progress::Switching);
        let lease = self.etcd.grant(LONGEST_PAUSE).await?;
        let switch = async {
            let Some(pause) = fence::pause(self.etcd, lease).await? else { return Ok(None) };
            let Some(sealed) = self.seal(pause).await? else { return Ok(None) };
            self.fence(sealed).await
        };
        let outcome = switch.await;
        if !matches!(outcome, Ok(Some(_))) && !fence::call_off(self.etcd).await? {
            return Err(Error::Indeterminate);
        }
        outcome
    }

    /// `None` if the store is no longer ready.
    pub async fn seal(&self, pause: Revision) -> Result<Option<Sealed>> {
        self.copy.follow_up_to(pause).await?;
        self.copy.pass(Pass::Compare, MEMBERS, drop).await?;
        let settings = self.etcd.get(&[SETTINGS.into()]).await?.pop().flatten();
        let (Some(settings), None, Some(leases)) = (settings, self.obstacle().await?, self.renew_leases().await?)
        else {
            return Ok(None);
        };
        let fence = Fence { schema: self.postgres.schema().await?, seal: Id::random() };
        self.copy.import.seal(fence.seal, &leases).await?;
        Ok(Some(Sealed { fence, pause, settings }))
    }

    /// Renewed now, the copy's leases all outlast the pause. So no key vanishes from etcd and comes back in PostgreSQL.
    /// `None` if one has run out already.
    pub async fn renew_leases(&self) -> Result<Option<Vec<(Lease, Duration)>>> {
        let renew = |lease| async move { Ok::<_, Error>(self.etcd.renew_for(lease).await?.map(|ttl| (lease, ttl))) };
        let renewals = stream::iter(self.copy.import.leases().await?).map(renew).buffer_unordered(RENEWALS_AT_ONCE);
        Ok(renewals.try_collect::<Vec<_>>().await?.into_iter().collect())
    }

    pub async fn fence(&self, Sealed { fence, pause, settings }: Sealed) -> Result<Option<Versioned<Fence>>> {
        Ok(fence::write(self.etcd, fence, pause, &settings).await?)
    }
}
